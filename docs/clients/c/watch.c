/* Asks the daemon for its state, then prints each estimate. Needs libzmq and msgpack-c.
 *
 *   cc watch.c -o watch -lzmq -lmsgpackc && ./watch [CONTROL] [PUBLISH]
 */
#include <msgpack.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

/* The two arguments of a "%.*s": msgpack's strings have no terminator. */
#define TEXT(object) (int)(object).via.str.size, (object).via.str.ptr

static void fail(const char *message) {
    fprintf(stderr, "%s\n", message);
    exit(1);
}

/* A map's value for a key, or nil. Keys come in any order, and more may be added. */
static msgpack_object get(msgpack_object map, const char *key) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++) {
        msgpack_object_str name = map.via.map.ptr[i].key.via.str;
        if (name.size == strlen(key) && memcmp(name.ptr, key, name.size) == 0) return map.via.map.ptr[i].val;
    }
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

static void pack_text(msgpack_packer *packer, const char *text) {
    msgpack_pack_str(packer, strlen(text));
    msgpack_pack_str_body(packer, text, strlen(text));
}

/* The next frame as a map, which lasts until `frame` or `unpacked` is used again. */
static msgpack_object receive(void *socket, zmq_msg_t *frame, msgpack_unpacked *unpacked) {
    if (zmq_msg_recv(frame, socket, 0) < 0) fail("no answer; is evokd serve running?");
    if (msgpack_unpack_next(unpacked, zmq_msg_data(frame), zmq_msg_size(frame), NULL) != MSGPACK_UNPACK_SUCCESS)
        fail("a frame isn't msgpack");
    return unpacked->data;
}

static void ask_for_status(void *control) {
    char id[64]; /* A repeated id would get an old reply. */
    snprintf(id, sizeof id, "c-%ld-%ld", (long)getpid(), (long)time(NULL));
    msgpack_sbuffer request;
    msgpack_packer packer;
    msgpack_sbuffer_init(&request);
    msgpack_packer_init(&packer, &request, msgpack_sbuffer_write);
    msgpack_pack_map(&packer, 3);
    pack_text(&packer, "v"), msgpack_pack_int(&packer, 1);
    pack_text(&packer, "id"), pack_text(&packer, id);
    pack_text(&packer, "op"), pack_text(&packer, "status");
    zmq_send(control, request.data, request.size, 0);
    msgpack_sbuffer_destroy(&request);
}

int main(int argc, char **argv) {
    void *context = zmq_ctx_new();
    void *control = zmq_socket(context, ZMQ_REQ), *subscriber = zmq_socket(context, ZMQ_SUB);
    zmq_setsockopt(subscriber, ZMQ_TCP_KEEPALIVE, &(int){1}, sizeof(int));
    zmq_setsockopt(subscriber, ZMQ_TCP_KEEPALIVE_IDLE, &(int){3}, sizeof(int));
    zmq_setsockopt(subscriber, ZMQ_TCP_KEEPALIVE_INTVL, &(int){2}, sizeof(int));
    int timeout_ms = 5000;
    zmq_setsockopt(control, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, "estimate", strlen("estimate"));
    if (zmq_connect(control, argc > 1 ? argv[1] : "tcp://127.0.0.1:26216") ||
        zmq_connect(subscriber, argc > 2 ? argv[2] : "tcp://127.0.0.1:26215"))
        fail("write an endpoint as tcp://HOST:PORT");
    setvbuf(stdout, NULL, _IOLBF, 0);

    zmq_msg_t frame;
    msgpack_unpacked unpacked;
    zmq_msg_init(&frame);
    msgpack_unpacked_init(&unpacked);
    ask_for_status(control);
    msgpack_object state = get(get(receive(control, &frame, &unpacked), "result"), "state");
    if (state.type != MSGPACK_OBJECT_STR) fail("the daemon refused the request");
    printf("daemon is %.*s\n", TEXT(state));

    while (zmq_msg_recv(&frame, subscriber, 0) >= 0) { /* The topic; its body follows. */
        msgpack_object estimates = get(receive(subscriber, &frame, &unpacked), "estimates");
        for (uint32_t i = 0; estimates.type == MSGPACK_OBJECT_ARRAY && i < estimates.via.array.size; i++) {
            msgpack_object each = estimates.via.array.ptr[i], amplitude_uv = get(each, "amplitude_uv");
            if (amplitude_uv.type == MSGPACK_OBJECT_NIL) continue;
            printf("%.*s %.*s %.*s %.3f uV %s\n", TEXT(get(each, "segment")), TEXT(get(each, "measure")),
                   TEXT(get(each, "channel")), amplitude_uv.via.f64,
                   get(each, "detected").via.boolean ? "detected" : "not detected");
        }
        while (zmq_msg_more(&frame)) zmq_msg_recv(&frame, subscriber, 0);
    }
    return 1;
}
