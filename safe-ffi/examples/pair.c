// Runs two nodes in one process: a handshake, a payload each way, a rekey, and a payload each way again.
//
//     bpsafe init a --node ipn:1.0 --listen 127.0.0.1:4556
//     bpsafe init b --node ipn:2.0 --listen 127.0.0.1:4557
//     bpsafe peer add -c a/bpsafe.toml --cert b/node.crt --address 127.0.0.1:4557
//     bpsafe peer add -c b/bpsafe.toml --cert a/node.crt --address 127.0.0.1:4556
//     cc pair.c $(pkg-config --cflags --libs bpsafe) -o pair
//     ./pair a/bpsafe.toml b/bpsafe.toml
//
// No socket is opened: what leaves one node is handed to the other.

#include <bpsafe.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_EID = 1100, LIFETIME_MS = 60000, PATIENCE_MS = 30000, WARNING = 4 };

struct agent {
    bpsafe_node *node;
    struct agent *neighbour;
    char application[MAX_EID]; // The endpoint of the only application.
    char sa[MAX_EID];          // The name of the SA that last got keys.
    const char *expected;      // The payload that has yet to arrive, if any.
    bool is_requesting;
};

static void fail(const char *what, const char *why) {
    fprintf(stderr, "pair: %s: %s\n", what, why);
    exit(EXIT_FAILURE);
}

static void check(int result, const char *what) {
    if (result != BPSAFE_OK) {
        fail(what, bpsafe_error());
    }
}

static void log_line(void *context, int level, const char *reason, const char *line) {
    (void)reason;
    if (level <= WARNING) {
        fprintf(stderr, "%s: %s\n", (const char *)context, line);
    }
}

static void start(struct agent *agent, char *config) {
    const bpsafe_host host = {.context = config, .log = log_line};
    check(bpsafe_open(config, &host, &agent->node), "cannot open the node");
    // Service 7: ipn:1.0 gives ipn:1.7, and dtn://a/ gives dtn://a/7.
    const char *id = bpsafe_id(agent->node);
    const int kept = (int)strlen(id) - (strncmp(id, "ipn:", 4) == 0);
    snprintf(agent->application, sizeof agent->application, "%.*s7", kept, id);
}

static void submit(struct agent *agent, uint32_t stage, const char *neighbour, const bpsafe_event *event) {
    check(bpsafe_submit(agent->node, stage, neighbour, event->bundle, event->bundle_len, 0), "a bundle was refused");
}

static void deliver(struct agent *agent, const bpsafe_event *event) {
    if (strcmp(event->destination, bpsafe_endpoint(agent->node)) == 0) {
        check(bpsafe_handle_pdu(agent->node, event->source, event->created_ms, event->payload, event->payload_len),
              "a PDU was refused");
    } else if (agent->expected && event->payload_len == strlen(agent->expected) &&
               memcmp(event->payload, agent->expected, event->payload_len) == 0) {
        printf("%s received \"%s\" from %s\n", event->destination, agent->expected, event->source);
        agent->expected = NULL;
    }
}

// Takes a bundle that has passed one stage to the next. A real agent routes it in between.
static void pass_on(struct agent *agent, const bpsafe_event *event) {
    switch (event->stage) {
    case BPSAFE_TRANSMIT:
        submit(agent, BPSAFE_FORWARD, bpsafe_id(agent->neighbour->node), event);
        break;
    case BPSAFE_FORWARD: // This is the link.
        submit(agent->neighbour, BPSAFE_RECEIVE, NULL, event);
        break;
    case BPSAFE_RECEIVE:
        submit(agent, BPSAFE_DELIVER, NULL, event);
        break;
    default:
        deliver(agent, event);
    }
}

static void handle(struct agent *agent, const bpsafe_event *event) {
    switch (event->kind) {
    case BPSAFE_EVENT_BUNDLE:
        pass_on(agent, event);
        break;
    case BPSAFE_EVENT_PDU:
        if (strcmp(event->peer, bpsafe_id(agent->neighbour->node)) == 0) {
            submit(agent, BPSAFE_TRANSMIT, NULL, event);
        }
        break;
    case BPSAFE_EVENT_KEYS:
        if (strcmp(event->peer, bpsafe_id(agent->neighbour->node)) == 0) {
            snprintf(agent->sa, sizeof agent->sa, "%s", event->text);
        }
        break;
    case BPSAFE_EVENT_DONE:
        if (event->result != BPSAFE_OK) {
            fail("the request failed", event->text);
        }
        agent->is_requesting = false;
        break;
    default:
        break;
    }
}

// Does all that is due, and returns how many milliseconds may pass before the next turn.
static uint32_t turn(struct agent *agent) {
    uint32_t wait_ms = 0;
    check(bpsafe_work(agent->node, &wait_ms), "cannot write the state");
    void *buffer = NULL;
    size_t capacity = 0;
    bpsafe_event event;
    int result = BPSAFE_OK;
    while ((result = bpsafe_poll(agent->node, &event, buffer, capacity)) != BPSAFE_AGAIN) {
        if (result == BPSAFE_SHORT) {
            free(buffer);
            capacity = event.size;
            buffer = malloc(capacity); // If this fails, the next poll says so.
        } else {
            check(result, "cannot poll");
            handle(agent, &event);
            wait_ms = 0;
        }
    }
    free(buffer);
    return wait_ms;
}

// Runs both nodes until what they wait for has happened, and they have nothing more to say.
static void settle(struct agent *a, struct agent *b, const char *what) {
    for (uint32_t waited_ms = 0; waited_ms < PATIENCE_MS;) {
        const uint32_t a_ms = turn(a);
        const uint32_t b_ms = turn(b);
        const uint32_t wait_ms = a_ms < b_ms ? a_ms : b_ms;
        if (wait_ms > 0 && !a->is_requesting && !a->expected && !b->expected) {
            return;
        }
        poll(NULL, 0, (int)wait_ms);
        waited_ms += wait_ms;
    }
    fail(what, "it did not end; is each node the other's peer?");
}

static void request(struct agent *agent, uint32_t kind, const char *sa, const char *what) {
    check(bpsafe_request(agent->node, kind, bpsafe_id(agent->neighbour->node), sa, 0), what);
    agent->is_requesting = true;
    settle(agent, agent->neighbour, what);
    printf("%s done\n", what);
}

static void send_text(struct agent *from, const char *text) {
    struct agent *to = from->neighbour;
    to->expected = text;
    check(bpsafe_send(from->node, from->application, to->application, LIFETIME_MS, (const uint8_t *)text, strlen(text), 0),
          "cannot send");
    settle(from, to, "the transfer");
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "usage: pair A/bpsafe.toml B/bpsafe.toml\n");
        return 2;
    }
    static struct agent a;
    static struct agent b;
    a.neighbour = &b;
    b.neighbour = &a;
    start(&a, argv[1]);
    start(&b, argv[2]);

    request(&a, BPSAFE_CONNECT, NULL, "handshake");
    send_text(&a, "hello");
    send_text(&b, "hello yourself");
    request(&a, BPSAFE_REKEY, a.sa, "rekey");
    send_text(&a, "under new keys");
    send_text(&b, "and back");

    check(bpsafe_close(a.node), "cannot close the node");
    check(bpsafe_close(b.node), "cannot close the node");
    return EXIT_SUCCESS;
}
