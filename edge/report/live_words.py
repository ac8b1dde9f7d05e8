"""What the live page and the terminal say of the daemon, the rig and the run, before any figure."""

from edge.report.alerts import Alert, unfinished_fitting_alert
from edge.report.live_state import LiveMoment, Phase
from edge.report.run_words import stimulus_seen
from protocol.results.signal_check import SignalCheck

PHASE_NAMES: dict[Phase, str] = {
    "waiting": "Waiting",
    "daemon_silent": "Out of date",
    "rig_silent": "Out of date",
    "not_analysed": "Out of date",
    "no_run": "No run",
    "ended": "Ended",
    "no_epochs": "Waiting for epochs",
    "live": "Live",
}

_OUT_OF_DATE = "What follows is out of date."


def live_alerts(moment: LiveMoment) -> list[Alert]:
    """Why what is shown isn't live. There are none while it is."""
    alerts = [_phase_alert(moment)]
    if moment.lost_run:
        details = f"That ended the run {moment.lost_run}. `evokd runs` shows what was kept of it."
        alerts.append(Alert("The daemon has restarted.", details))
    return [each for each in alerts if each]


def check_summary(moment: LiveMoment, check: SignalCheck) -> str:
    """Goes above the electrodes. It never calls them all right on the strength of an old check."""
    if not moment.has_samples:
        return "This check is out of date. It shows the electrodes as they were when samples last arrived."
    sentences = []
    if moment.phase == "ended":
        sentences.append(
            "These are the electrodes of whoever is connected now, not those of the results above."
        )
    if not check.advice:
        sentences.append("The electrodes look all right." if check.settled else "Checking the electrodes.")
    return " ".join([*sentences, stimulus_seen(check)])


def _phase_alert(moment: LiveMoment) -> Alert | None:
    waited = f"{moment.waited_s:.0f} s"
    match moment.phase:
        case "waiting":
            return Alert("Waiting for the daemon.", "Is evokd serve running?")
        case "daemon_silent":
            return Alert(f"The daemon has been silent for {waited}.", _OUT_OF_DATE)
        case "rig_silent":
            has_sent = moment.status and moment.status.stream
            lead = f"The rig has been silent for {waited}." if has_sent else "The rig has sent no samples."
            return Alert(lead, f"{_OUT_OF_DATE} Check the amplifier and its bridge.")
        case "not_analysed":
            lead = f"Samples arrive, but this run has analysed none for {waited}."
            return Alert(lead, f"{_OUT_OF_DATE} The warnings say why.")
        case "no_epochs":
            details = "If the stimulus should be playing, check it, its triggers and the warnings."
            return Alert(f"There has been no new epoch for {waited}.", details, is_fault=False)
        case "ended":
            return _ended_alert(moment)
        case "no_run" | "live":
            return None


def _ended_alert(moment: LiveMoment) -> Alert:
    if moment.closing_alert:
        return moment.closing_alert
    not_now = "say nothing of whoever is connected now."
    if fitting := moment.fitting:
        lead = f"The fitting of {fitting.listener} has ended."
        return unfinished_fitting_alert(fitting) or Alert(lead, f"Its results {not_now}", is_fault=False)
    details = f"These are the final results of {moment.findings.title}. They {not_now}"
    return Alert("This run has ended.", details, is_fault=False)
