// Two nodes on one clock that the test moves, in a folder of their own.
#pragma once

#include <bpsafe.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <filesystem>
#include <fstream>
#include <mutex>
#include <string>
#include <vector>

#define CHECK(condition) check((condition), #condition, __LINE__)
// The call must return `result`, with a text that holds `words`.
#define FAILS(call, result, words) CHECK((call) == (result) && has(bpsafe_error(), (words)))
#define SUCCEEDS(call) CHECK((call) == BPSAFE_OK)

using Bytes = std::vector<uint8_t>;
namespace fs = std::filesystem;

constexpr uint64_t HOUR_MS = 3600000;
constexpr uint64_t UNIX_TO_DTN_S = 946684800;

inline void check(bool holds, const char *what, int line) {
    if (!holds) {
        std::fprintf(stderr, "line %d: %s\nthe latest error is: %s\n", line, what, bpsafe_error());
        std::abort();
    }
}

inline bool has(const std::string &text, const std::string &words) { return text.find(words) != std::string::npos; }
inline Bytes bytes(const std::string &text) { return {text.begin(), text.end()}; }
inline std::string text(const Bytes &bytes) { return {bytes.begin(), bytes.end()}; }

// An event that outlives its buffer.
struct Event {
    uint32_t kind, stage;
    uint64_t tag;
    int result;
    std::string peer, text, source, destination;
    Bytes bundle, payload;
};

inline Event copy(const bpsafe_event &event) {
    const auto string = [](const char *text) { return std::string(text != nullptr ? text : ""); };
    return {event.kind,
            event.stage,
            event.tag,
            event.result,
            string(event.peer),
            string(event.text),
            string(event.source),
            string(event.destination),
            {event.bundle, event.bundle + event.bundle_len},
            {event.payload, event.payload + event.payload_len}};
}

struct Agent {
    bpsafe_node *node = nullptr;
    fs::path config;
    const bpsafe_time *time = nullptr;
    std::atomic<int> wakes{0};
    std::mutex log_lock;
    std::string log;
    // All but the PDUs.
    std::vector<Event> events;

    int open() {
        const bpsafe_host host = {
            this,
            [](void *self) { return *static_cast<Agent *>(self)->time; },
            [](void *self) { ++static_cast<Agent *>(self)->wakes; },
            [](void *self, int level, const char *reason, const char *line) {
                auto *agent = static_cast<Agent *>(self);
                const std::lock_guard<std::mutex> held(agent->log_lock);
                agent->log += std::to_string(level) + " [" + reason + "] " + line + "\n";
            },
        };
        return bpsafe_open(config.c_str(), &host, &node);
    }

    void append(const std::string &lines) const { std::ofstream(config, std::ios::app) << lines << '\n'; }

    // Polls until nothing is left, with no more room than each event asks for.
    [[nodiscard]] std::vector<Event> poll() const {
        std::vector<Event> polled;
        bpsafe_event event;
        while (bpsafe_poll(node, &event, nullptr, 0) != BPSAFE_AGAIN) {
            Bytes buffer(event.size);
            if (!buffer.empty()) {
                SUCCEEDS(bpsafe_poll(node, &event, buffer.data(), buffer.size()));
            }
            polled.push_back(copy(event));
        }
        return polled;
    }

    int submit(uint32_t stage, const char *neighbour, const Bytes &bundle) const {
        return bpsafe_submit(node, stage, neighbour, bundle.data(), bundle.size(), 0);
    }

    // The only event that there is.
    [[nodiscard]] Event only() const {
        const std::vector<Event> polled = poll();
        CHECK(polled.size() == 1);
        return polled[0];
    }

    // Takes a bundle through a stage for which the keys are there.
    Event pass(uint32_t stage, const char *neighbour, const Bytes &bundle) const {
        SUCCEEDS(submit(stage, neighbour, bundle));
        Event event = only();
        CHECK(event.kind == BPSAFE_EVENT_BUNDLE && event.stage == stage);
        return event;
    }
};

// ipn:1.0 and ipn:2.0, copied from the folders `a` and `b` in the present one. `policies` ends each config.
struct Pair {
    bpsafe_time time = {1000, (static_cast<uint64_t>(std::time(nullptr)) - UNIX_TO_DTN_S) * 1000};
    Agent a, b;

    explicit Pair(const std::string &policies = "") {
        static int count = 0;
        const fs::path folder = "pair-" + std::to_string(++count);
        fs::create_directory(folder);
        for (const auto &[agent, name] : {std::pair(&a, "a"), std::pair(&b, "b")}) {
            fs::copy(name, folder / name, fs::copy_options::recursive);
            agent->config = folder / name / "bpsafe.toml";
            agent->time = &time;
            agent->append("start = 'on-demand'\n" + policies);
            SUCCEEDS(agent->open());
        }
    }

    ~Pair() {
        SUCCEEDS(bpsafe_close(a.node));
        SUCCEEDS(bpsafe_close(b.node));
    }

    void advance(uint64_t ms) { time = {time.elapsed_ms + ms, time.dtn_ms + ms}; }

    // Carries PDUs until there are none, as an agent does that makes their bundles itself.
    void settle() {
        for (bool is_busy = true; is_busy;) {
            is_busy = false;
            for (const auto &[from, to] : {std::pair(&a, &b), std::pair(&b, &a)}) {
                uint32_t wait_ms = 0;
                SUCCEEDS(bpsafe_work(from->node, &wait_ms));
                for (const Event &event : from->poll()) {
                    is_busy = true;
                    if (event.kind == BPSAFE_EVENT_PDU) {
                        const Bytes &pdu = event.payload;
                        SUCCEEDS(bpsafe_handle_pdu(to->node, event.source.c_str(), 0, pdu.data(), pdu.size()));
                    } else {
                        from->events.push_back(event);
                    }
                }
            }
        }
    }

    // A request of `a` that must succeed.
    void request(uint32_t kind, const char *sa) {
        const uint64_t tag = UINT64_MAX - kind;
        a.events.clear();
        SUCCEEDS(bpsafe_request(a.node, kind, "ipn:2.0", sa, tag));
        settle();
        size_t done = 0;
        for (const Event &event : a.events) {
            done += static_cast<size_t>(event.kind == BPSAFE_EVENT_DONE && event.tag == tag && event.result == BPSAFE_OK);
        }
        CHECK(done == 1);
    }

    int send(const Bytes &payload, uint64_t tag = 0) const {
        return bpsafe_send(a.node, "ipn:1.7", "ipn:2.7", HOUR_MS, payload.data(), payload.size(), tag);
    }

    // A payload of `a`, as `b` has it before BPSAFE_DELIVER.
    [[nodiscard]] Bytes arrival(const std::string &payload) const {
        SUCCEEDS(send(bytes(payload)));
        return b.pass(BPSAFE_RECEIVE, nullptr, a.pass(BPSAFE_FORWARD, "ipn:2.0", a.only().bundle).bundle).bundle;
    }
};
