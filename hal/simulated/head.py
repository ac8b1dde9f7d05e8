"""What a simulated listener, implant and rig are like. Sizes are those at a mastoid referenced to Fz."""

from dataclasses import dataclass
from typing import Literal

from hal.simulated.scalp import montage

Fault = Literal["noisy", "flat", "clipping", "bridged", "hum", "offset"]


@dataclass(frozen=True)
class Decay:
    """`size_uv * exp(-t / tau_ms)`, from the pulse's end."""

    size_uv: float
    tau_ms: float


@dataclass(frozen=True)
class PowerLaw:
    """`size_uv * (1 + t / knee_ms) ** -exponent`, from the pulse's end."""

    size_uv: float
    knee_ms: float
    exponent: float


@dataclass(frozen=True)
class Tail:
    """What follows a pulse on each mastoid, as a sum of terms."""

    ipsi: tuple[Decay | PowerLaw, ...] = ()
    contra: tuple[Decay | PowerLaw, ...] = ()


TAILS = {
    "none": Tail(),
    "short": Tail((Decay(60, 0.1), Decay(25, 0.25)), (Decay(-3, 0.1), Decay(-0.3, 0.25))),
    "long": Tail((Decay(60, 0.15), Decay(25, 0.9)), (Decay(-12, 0.15), Decay(-5, 0.9))),
    "skewed": Tail((Decay(60, 0.15), Decay(25, 0.9)), (Decay(-12, 0.12), Decay(-5, 1.2))),
    "three": Tail(
        (Decay(60, 0.1), Decay(20, 0.5), Decay(6, 2.5)), (Decay(-12, 0.1), Decay(-4, 0.5), Decay(-1.2, 2.5))
    ),
    "power_law": Tail((PowerLaw(85, 0.2, 1.3),), (PowerLaw(-17, 0.2, 1.3),)),
}


@dataclass(frozen=True)
class Resonance:
    """`size_uv * exp(-t / tau_ms) * sin(2π frequency_hz t + phase_rad)`, from each pulse's end."""

    size_uv: float
    frequency_hz: float
    tau_ms: float
    contra_share: float = -0.2
    phase_rad: float = 0.0


@dataclass(frozen=True)
class Pedestal:
    """A level that follows the current's square, smoothed twice with `tau_ms`. `size_uv` holds at 1,000 pps."""

    size_uv: float
    tau_ms: float = 3.0
    contra_share: float = -0.2


@dataclass(frozen=True)
class RandomShape:
    """Noise up to `bandwidth_hz`, the same after every pulse, that fades to nothing at `length_ms`."""

    seed: int
    size_uv: float
    """Its largest value."""
    length_ms: float = 5.0
    bandwidth_hz: float = 1500.0
    contra_share: float = -0.2


@dataclass(frozen=True)
class Overload:
    """An amplifier's slow recovery from a pulse that was too large: `(1 + t / tau_ms) * exp(-t / tau_ms)`.

    There is none up to `knee_ua`. Above it, the size is in proportion to the current's excess.
    """

    size_uv: float
    """At twice `knee_ua`."""
    knee_ua: float = 350.0
    tau_ms: float = 2.0
    contra_share: float = -0.2
    rectified_share: float = 0.0
    """This share of it keeps its sign when the pulse's polarity is inverted."""


Remnant = Resonance | Pedestal | RandomShape | Overload


@dataclass(frozen=True)
class PowerFrames:
    """Frames that fill each interval, from the pulse on, whatever the current."""

    size_uv: float = 20.0
    every_us: float = 330.0
    length_us: float = 144.0
    contra_share: float = -0.2


@dataclass(frozen=True)
class Filter:
    """A causal digital filter in the amplifier: a Butterworth, or a notch whose quality factor is `order`."""

    kind: Literal["highpass", "lowpass", "notch"]
    frequency_hz: float
    order: int = 2


@dataclass(frozen=True)
class Implant:
    """The artifact. Sizes hold for a cathodic, monopolar pulse of `reference_ua` on electrode 1."""

    tail: Tail = TAILS["short"]
    spike_uv: tuple[float, float] = (3000.0, -600.0)
    """Ipsi and contra, during an anodic phase."""
    power_up_uv: tuple[float, float] = (300.0, -40.0)
    """Ipsi and contra, during a power-up burst, whatever the current."""
    power_up_us: float = 0.0
    """The length of the power-up burst in segments that give none."""
    reference_ua: float = 500.0
    nonlinearity: float = 0.05
    """Terms of the tail grow as the current to a power that is up to this far from 1."""
    drift: float = 0.02
    """The share by which each term of the tail wanders, over minutes."""
    sag: float = 0.0
    """The share by which the artifact falls over the first second or so of each segment."""
    electrode_spread: float = 0.2
    """The share by which the spike and each term of the tail differ between electrodes."""
    compliance_ua: float | None = None
    """It runs out of voltage here: artifact and nerve get no more current, whatever is commanded."""
    remnants: tuple[Remnant, ...] = ()
    """What follows a pulse and is no sum of decays."""
    power_frames: PowerFrames | None = None
    unevenness: float = 0.0
    """An anodic pulse's artifact is larger than a cathodic one's by about this share, and not in every term alike."""


@dataclass(frozen=True)
class FreeRunning:
    """What an implant plays by itself: cathodic pulses on its first few electrodes in turn, evenly spaced."""

    rate_pps: float = 901.0
    """On each electrode."""
    electrodes: int = 8
    current_ua: float = 400.0
    wander: float = 0.2
    """The room's sound moves the current by up to this share, either way."""


@dataclass(frozen=True)
class SecondImplant:
    """An implant on the right. With the first one's `implant`, it is that one's exact mirror image."""

    implant: Implant = Implant()
    """Here ipsi is the right mastoid, and contra the left."""
    free_running: FreeRunning | None = None
    """Left out: it delivers the pulses of each segment that names no implant, as the first implant does."""
    first_free_running: FreeRunning | None = None
    """What the first implant plays by itself, except during a segment that names it."""


@dataclass(frozen=True)
class Band:
    """One of a processor's frequency bands, and the electrodes that it stimulates."""

    emphasis: float = 1.0
    """The pre-emphasis multiplies a sound in this band by this, before the gain control."""
    size: float = 1.0
    """Its electrodes' pedestal, as a share of the processor's `size_uv`."""
    contra_shift: float = 0.0
    """What its electrodes add to the processor's shares on the far side."""
    focus_shift_deg: tuple[float, float] = (0.0, 0.0)
    """How far their patch on the scalp lies above the usual place, and in front of it."""


@dataclass(frozen=True)
class Processor:
    """The listener's own processor, which turns a sound's envelope into a pedestal. The fields are in that order."""

    delay_ms: float = 10.0
    smoothing_ms: float = 2.0
    """The time constant of its envelope detector."""
    attack_ms: float = 20.0
    release_ms: float = 150.0
    """The gain control tracks the envelope's level with one time constant upwards, and another downwards."""
    knee: float = 0.25
    ratio: float = 3.0
    """The gain is `max(level, knee) ** (1 / ratio - 1)`, where a sound's level is 1. So an onset overshoots."""
    compression: float = 30.0
    """The pulses' mean is `log(1 + compression * x) / log(1 + compression)`, of the envelope `x` after that gain."""
    size_uv: float = 20.0
    """Of that mean on the implant's side, once a steady sound has settled."""
    contra_share: float = -0.2
    spread: float = 0.6
    """The width of its patch on the scalp, in head radii."""
    discharge_ms: float = 100.0
    """The electrodes' charge follows the mean with 0.3, 1 and 3 times this time constant, and outlasts the sound."""
    discharge_share: float = 0.25
    """What that adds to a long sound's pedestal. It may be negative."""
    discharge_contra_share: float = -0.2
    bands: tuple[Band, ...] = (Band(),)
    """From low to high. Each segment's sound has a place of its own among them, which is drawn from its name."""
    wander: float = 0.0
    """Within a sound that has a `sound_envelope`, the place moves by up to this share of all bands, either way."""
    room_level: float = 0.0
    """It also hears talk in the room, whatever the plan plays. The talk peaks at this share of a sound's level."""
    seed: int = 0
    """Draws the sounds' places, and the talk."""


@dataclass(frozen=True)
class ChildCortex:
    """A young child's response to a change: a broad P1 and then a slow negativity, N2. Both lobes are lopsided."""

    p1_ms: float = 180.0
    p1_rise_ms: float = 90.0
    p1_fall_ms: float = 140.0
    n2_after_ms: float = 190.0
    """The negativity starts at P1, and is deepest this much later."""
    n2_fall_ms: float = 280.0
    """How long it then takes to end."""
    n2_share: float = 0.5
    """Its depth, as a share of P1's height."""


@dataclass(frozen=True)
class Responses:
    """Neural responses at the comfort level. All sizes 0 make a non-responder."""

    assr_uv: float = 0.47
    """Peak amplitude at 30-45 Hz, for modulation over the whole dynamic range."""
    assr_latency_ms: float = 40.0
    abr_uv: float = 0.8
    """Wave V above the baseline, at a slow rate. It sets waves II and III and the eFFR too."""
    wave_v_ms: float = 3.7
    acc_uv: float = 5.0
    """From N1 to P2, after 0.9 s or more without a change."""
    n1_ms: float = 115.0
    acfr_uv: float = 0.25
    """Peak amplitude for an alternation at 6.1 Hz."""
    shape_seed: int | None = None
    """Draws the listener's own brainstem waves, which are lopsided, and own tuning of the eASSR."""
    child: ChildCortex | None = None
    """It takes the place of P1, N1 and P2. `acc_uv` is then from P1 to N2, and `n1_ms` isn't used."""


NO_RESPONSES = Responses(assr_uv=0.0, abr_uv=0.0, acc_uv=0.0, acfr_uv=0.0)


@dataclass(frozen=True)
class Electrode:
    """One stimulating electrode, for single pulses at up to 100 pps."""

    threshold_ua: float = 250.0
    comfort_ua: float = 500.0
    gain: float = 1.0
    """Scales every response to this electrode: 0 makes it a dead one."""
    power: float = 1.0
    """Responses start as this power of the current above threshold: over 1, they trail away towards it."""
    bend: float = 1.0
    """Scales the listener's `saturation`."""


@dataclass(frozen=True)
class Hearing:
    """How responses grow with level."""

    electrodes: tuple[Electrode, ...] = (Electrode(),)
    """From electrode 1 on. The list repeats for higher numbers."""
    saturation: float = 0.3
    """0 is linear growth from threshold to comfort level; more bends it over."""
    threshold_db_per_doubling: float = -1.3
    comfort_db_per_doubling: float = -0.93
    """How each level moves when the pulses in a burst are doubled."""
    saturation_per_doubling: float = 0.0
    """What that adds to `saturation`."""
    threshold_db_per_rate_doubling: tuple[float, float] = (0.0, 0.0)
    comfort_db_per_rate_doubling: tuple[float, float] = (0.0, 0.0)
    """How each level moves when the rate is doubled: from 100 to 500 pps, and above that."""
    weak_delay_ms: float = 0.3
    """How much later the brainstem's waves come at threshold than at their full size."""


@dataclass(frozen=True)
class Twitch:
    """A facial muscle's potential after each pulse or burst, on any electrode."""

    threshold_ua: float = 400.0
    growth_db: float = 2.0
    """How far above its threshold it reaches its full size."""
    size_uv: float = 10.0
    """From peak to trough, on the implant's side."""
    contra_share: float = 0.2
    """Of that, on the other side. It may be negative."""
    latency_ms: float = 6.0
    """Of its centre."""
    width_ms: float = 0.8
    asymmetry: float = 0.0
    """0 gives two equal phases. Towards ±1, one of them grows at the other's cost."""


@dataclass(frozen=True)
class PostAuricular:
    """The reflex of the muscles behind both ears: two opposite lobes after each pulse, burst or sound."""

    size_uv: float = 10.0
    """From the first lobe to the second, on the implant's side at the comfort level. It may be negative."""
    contra_share: float = 1.0
    first_ms: float = 11.5
    second_ms: float = 16.0
    width_ms: float = 1.0
    """Of the first lobe, as a Gaussian's standard deviation."""


@dataclass(frozen=True)
class Noise:
    """Everything that isn't locked to the stimulus."""

    scale: float = 1.0
    """Of the stationary noise: 1 gives the papers' floors."""
    offset_uv: float = 20_000.0
    """Each channel's offset is half to all of this, of either sign."""
    drift_uv: float = 100.0
    mains_uv: float = 2.0
    mains_hz: float = 50.0
    blinks_per_min: float = 4.0
    blink_uv: float = 150.0
    """At the forehead."""
    muscle_per_min: float = 0.5
    muscle_uv: float = 25.0
    """RMS at the height of a burst, over the muscle."""
    faults: tuple[tuple[str, Fault], ...] = ()
    """Channels that are bad, and how. Gel joins all that are `bridged`."""
    steady_mains: bool = False
    """The mains don't wander, and have every harmonic up to the 31st."""


NO_NOISE = Noise(scale=0, offset_uv=0, drift_uv=0, mains_uv=0, blinks_per_min=0, muscle_per_min=0)


@dataclass(frozen=True)
class Head:
    """A listener wired to a rig. Vary one with `dataclasses.replace`."""

    channels: tuple[str, ...] = montage(3)
    implant: Implant = Implant()
    responses: Responses = Responses()
    hearing: Hearing = Hearing()
    noise: Noise = Noise()
    clock_ppm: float = 50.0
    """How much faster the stimulator's clock runs than the amplifier's."""
    trigger_offset_ms: float = 0.0
    """How long after a trial's first pulse its trigger comes: up to 4 ms either way."""
    trigger_us: float = 1000.0
    """A trigger's length. It always lasts two samples or more."""
    idle_lines: int = 0
    """The trigger lines that idle high."""
    twitch: Twitch | None = None
    filters: tuple[Filter, ...] = ()
    sinc: bool = False
    """The amplifier decimates through a fifth-order sinc, as a BioSemi does. It has no effect over 131,072 Hz."""
    second_implant: SecondImplant | None = None
    post_auricular: PostAuricular | None = None
    processor: Processor | None = None
    second_processor: Processor | None = None
    """On the right. Here the implant's side is the right mastoid, so the same settings make a mirror image."""
