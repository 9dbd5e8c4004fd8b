// Tests every function of bpsafe.h from C++. Run it in a folder that has the nodes `a` and `b`.

#include "support.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <set>
#include <thread>

namespace {

// A primary block with no CRC, from ipn:FROM to ipn:TO. Its numbers are all below 256.
Bytes primary(const Pair &pair, std::array<uint8_t, 2> from, std::array<uint8_t, 2> to, uint8_t sequence = 0) {
    Bytes block = {0x88, 7, 0, 0};
    for (const auto &[node, service] : {to, from, from}) {
        block.insert(block.end(), {0x82, 2, 0x82, 0x18, node, 0x18, service});
    }
    block.insert(block.end(), {0x82, 0x1b});
    for (unsigned byte = 8; byte-- > 0;) {
        block.push_back(static_cast<uint8_t>(pair.time.dtn_ms >> (8 * byte)));
    }
    block.insert(block.end(), {0x18, sequence, 0x1a, 0, 0x36, 0xee, 0x80});
    return block;
}

Bytes in_clear(Bytes primary) {
    primary.insert(primary.begin(), 0x9f);
    primary.insert(primary.end(), {0x85, 1, 1, 0, 0, 0x42, 'h', 'i', 0xff});
    return primary;
}

struct Keys {
    int result;
    std::vector<bpsafe_key> all;
};

Keys look_up(const Agent &agent, uint32_t stage, const Bytes &primary, uint64_t len = 2) {
    // The payload need not come last.
    const std::array<bpsafe_block, 2> blocks = {{{1, 1, len}, {192, 5, 3}}};
    std::vector<bpsafe_key> keys(8);
    size_t count = 0;
    const int result = bpsafe_keys(agent.node, stage, primary.data(), primary.size(), blocks.data(), blocks.size(),
                                   keys.data(), keys.size(), &count);
    keys.resize(count);
    return {result, keys};
}

bool same(const bpsafe_key &one, const bpsafe_key &other) {
    return one.len == other.len && std::memcmp(one.secret, other.secret, one.len) == 0;
}

void null_pointers_are_named() {
    Pair pair;
    bpsafe_node *node = pair.a.node;
    bpsafe_event event;
    const bpsafe_key key{};
    const bpsafe_block block = {1, 1, 0};
    const uint8_t byte = 0;
    uint32_t wait_ms = 0;
    size_t count = 1;
    const auto names = [](int result, const std::string &name) {
        return result == BPSAFE_INVALID && bpsafe_error() == "`" + name + "` is NULL";
    };
    for (const int result : {
             bpsafe_open("a/bpsafe.toml", nullptr, nullptr),
             bpsafe_reload(nullptr),
             bpsafe_work(nullptr, &wait_ms),
             bpsafe_poll(nullptr, &event, nullptr, 0),
             bpsafe_handle_pdu(nullptr, "ipn:2.99", 0, &byte, 1),
             bpsafe_request(nullptr, BPSAFE_CONNECT, "ipn:2.0", nullptr, 0),
             bpsafe_set_link(nullptr, "ipn:2.0", 1),
             bpsafe_submit(nullptr, BPSAFE_TRANSMIT, nullptr, &byte, 1, 0),
             bpsafe_send(nullptr, "ipn:1.7", "ipn:2.7", 1, &byte, 1, 0),
             bpsafe_keys(nullptr, BPSAFE_DELIVER, &byte, 1, &block, 1, nullptr, 0, &count),
             bpsafe_verified(nullptr, &key, &byte, 1),
             bpsafe_unverified(nullptr, &key),
         }) {
        CHECK(names(result, "node"));
    }
    CHECK(bpsafe_id(nullptr) == nullptr && bpsafe_endpoint(nullptr) == nullptr && count == 0);
    SUCCEEDS(bpsafe_close(nullptr));

    bpsafe_node *other = node;
    CHECK(names(bpsafe_open(nullptr, nullptr, &other), "config") && other == nullptr);
    CHECK(names(bpsafe_work(node, nullptr), "wait_ms"));
    CHECK(names(bpsafe_poll(node, nullptr, nullptr, 0), "event"));
    CHECK(names(bpsafe_poll(node, &event, nullptr, 1), "buffer"));
    CHECK(names(bpsafe_handle_pdu(node, nullptr, 0, &byte, 1), "source"));
    CHECK(names(bpsafe_handle_pdu(node, "ipn:2.99", 0, nullptr, 1), "pdu"));
    CHECK(names(bpsafe_request(node, BPSAFE_CONNECT, nullptr, nullptr, 0), "peer"));
    CHECK(names(bpsafe_set_link(node, nullptr, 1), "peer"));
    CHECK(names(bpsafe_submit(node, BPSAFE_TRANSMIT, nullptr, nullptr, 1, 0), "bundle"));
    CHECK(names(bpsafe_send(node, nullptr, "ipn:2.7", 1, &byte, 1, 0), "source"));
    CHECK(names(bpsafe_send(node, "ipn:1.7", nullptr, 1, &byte, 1, 0), "destination"));
    CHECK(names(bpsafe_send(node, "ipn:1.7", "ipn:2.7", 1, nullptr, 1, 0), "payload"));
    CHECK(names(bpsafe_keys(node, BPSAFE_DELIVER, nullptr, 1, &block, 1, nullptr, 0, &count), "primary"));
    CHECK(names(bpsafe_keys(node, BPSAFE_DELIVER, &byte, 1, nullptr, 1, nullptr, 0, &count), "blocks"));
    CHECK(names(bpsafe_keys(node, BPSAFE_DELIVER, &byte, 1, &block, 1, nullptr, 1, &count), "keys"));
    CHECK(names(bpsafe_keys(node, BPSAFE_DELIVER, &byte, 1, &block, 1, nullptr, 0, nullptr), "count"));
    CHECK(names(bpsafe_verified(node, nullptr, &byte, 1), "key"));
    CHECK(names(bpsafe_verified(node, &key, nullptr, 1), "mac"));
    CHECK(names(bpsafe_unverified(node, nullptr), "key"));
}

void bad_input_is_explained_and_changes_nothing() {
    Pair pair;
    pair.request(BPSAFE_CONNECT, "default");
    bpsafe_node *node = pair.a.node;
    bpsafe_node *other = nullptr;
    const Bytes good = in_clear(primary(pair, {1, 7}, {2, 7}));
    FAILS(bpsafe_open("missing.toml", nullptr, &other), BPSAFE_INVALID, "missing.toml");
    FAILS(bpsafe_open(pair.a.config.c_str(), nullptr, &other), BPSAFE_FAILED, "is locked");
    FAILS(pair.a.submit(BPSAFE_REKEY, nullptr, good), BPSAFE_INVALID, "12 is no stage");
    FAILS(pair.a.submit(BPSAFE_FORWARD, nullptr, good), BPSAFE_INVALID, "needs the next hop");
    FAILS(pair.a.submit(BPSAFE_DELIVER, "ipn:2.0", good), BPSAFE_INVALID, "must be NULL");
    FAILS(pair.a.submit(BPSAFE_FORWARD, "two", good), BPSAFE_INVALID, "`neighbour`: ");
    FAILS(pair.a.submit(BPSAFE_FORWARD, "\xff", good), BPSAFE_INVALID, "not UTF-8");
    FAILS(bpsafe_submit(node, BPSAFE_TRANSMIT, nullptr, good.data(), SIZE_MAX, 0), BPSAFE_INVALID, "512 MiB");
    FAILS(bpsafe_request(node, BPSAFE_TRANSMIT, "ipn:2.0", nullptr, 0), BPSAFE_INVALID, "1 is no request");
    FAILS(bpsafe_request(node, BPSAFE_REKEY, "ipn:3.0", nullptr, 0), BPSAFE_REFUSED, "not a configured peer");
    FAILS(bpsafe_request(node, BPSAFE_REKEY, "ipn:2.0", "other", 0), BPSAFE_REFUSED, "no SA named");
    FAILS(bpsafe_send(node, "ipn:3.7", "ipn:2.7", 1, nullptr, 0, 0), BPSAFE_INVALID, "not an endpoint of this node");
    FAILS(bpsafe_handle_pdu(node, "dtn:none", 0, good.data(), 1), BPSAFE_REFUSED, "singleton");
    for (size_t len = 0; len < good.size(); ++len) {
        FAILS(bpsafe_submit(node, BPSAFE_TRANSMIT, nullptr, good.data(), len, 0), BPSAFE_REFUSED, "not a valid bundle");
        FAILS(look_up(pair.a, BPSAFE_TRANSMIT, {good.data() + 1, good.data() + 1 + len / 2}).result, BPSAFE_REFUSED, "");
    }
    pair.a.append("adress = 1");
    FAILS(bpsafe_reload(node), BPSAFE_INVALID, "unknown key \"adress\"");
    CHECK(text(pair.b.pass(BPSAFE_DELIVER, nullptr, pair.arrival("still")).payload) == "still");
}

void nothing_passes_without_its_protection() {
    Pair pair;
    pair.request(BPSAFE_CONNECT, "default");
    const Bytes arrived = pair.arrival("a secret");
    CHECK(!has(text(arrived), "a secret"));
    // A host that skips the first stage still sends nothing in clear.
    const Bytes clear = in_clear(primary(pair, {1, 7}, {2, 7}));
    const Bytes caught_up = pair.a.pass(BPSAFE_FORWARD, "ipn:2.0", clear).bundle;
    CHECK(text(pair.b.pass(BPSAFE_DELIVER, nullptr, caught_up).payload) == "hi");
    FAILS(pair.b.submit(BPSAFE_DELIVER, nullptr, clear), BPSAFE_REFUSED, "lacks the confidentiality protection");
    CHECK(has(pair.b.log, "4 [missing_protection] refused a bundle from ipn:1.7 to ipn:2.7"));
    FAILS(bpsafe_send(pair.a.node, "ipn:1.7", "ipn:3.7", 1, nullptr, 0, 0), BPSAFE_REFUSED, "no policy covers");

    // It may be under a key that has yet to come, so it waits.
    Bytes changed = arrived;
    changed[changed.size() - 2] ^= 1U;
    SUCCEEDS(pair.b.submit(BPSAFE_DELIVER, nullptr, changed));
    CHECK(pair.b.poll().empty());
    CHECK(text(pair.b.pass(BPSAFE_DELIVER, nullptr, arrived).payload) == "a secret");
    FAILS(pair.b.submit(BPSAFE_DELIVER, nullptr, arrived), BPSAFE_REFUSED, "accepted before");
}

void a_short_buffer_loses_nothing() {
    Pair pair;
    pair.request(BPSAFE_CONNECT, "default");
    SUCCEEDS(pair.b.submit(BPSAFE_DELIVER, nullptr, pair.arrival("once only")));
    bpsafe_event event;
    Bytes buffer;
    while (bpsafe_poll(pair.b.node, &event, buffer.data(), buffer.size()) == BPSAFE_SHORT) {
        CHECK(event.kind == 0 && has(bpsafe_error(), "needs " + std::to_string(event.size) + " bytes"));
        buffer = Bytes(buffer.size() + 1);
    }
    const Event whole = copy(event);
    CHECK(event.size == buffer.size() && event.lifetime_ms == HOUR_MS && event.created_ms == pair.time.dtn_ms);
    CHECK(text(whole.payload) == "once only" && whole.source == "ipn:1.7" && whole.destination == "ipn:2.7");
    FAILS(bpsafe_poll(pair.b.node, &event, nullptr, 0), BPSAFE_AGAIN, "no event");
}

void bundles_wait_for_keys_in_order_and_across_a_restart() {
    Pair pair;
    for (const uint64_t tag : {1, 2, 3}) {
        SUCCEEDS(pair.send(bytes("early"), tag));
    }
    CHECK(pair.a.wakes > 0 && pair.a.poll().empty());
    SUCCEEDS(bpsafe_close(pair.a.node));
    SUCCEEDS(pair.a.open());
    pair.settle();
    std::vector<uint64_t> tags;
    for (const Event &event : pair.a.events) {
        if (event.kind == BPSAFE_EVENT_BUNDLE) {
            tags.push_back(event.tag);
            CHECK(text(pair.b.pass(BPSAFE_DELIVER, nullptr, event.bundle).payload) == "early");
        }
    }
    CHECK((tags == std::vector<uint64_t>{1, 2, 3}));
    CHECK(has(pair.a.log, "6 [] ipn:2.0: SA \"default\""));

    SUCCEEDS(pair.send(bytes("never polled")));
    FAILS(bpsafe_close(pair.a.node), BPSAFE_FAILED, "never polled are lost: 1");
    SUCCEEDS(pair.a.open());
    pair.a.events.clear();
    pair.settle();
    CHECK(pair.a.events.size() == 1 && pair.a.events[0].kind == BPSAFE_EVENT_KEYS);
}

void the_queue_of_passed_bundles_has_a_limit() {
    Pair pair;
    // In transit, so that no time goes into encrypting it.
    Bytes large = in_clear(primary(pair, {3, 7}, {4, 7}));
    large.resize(large.size() - 4);
    large.insert(large.end(), {0x5a, 2, 0, 0, 0});
    large.resize(large.size() + (32U << 20U) + 1);
    large.back() = 0xff;
    SUCCEEDS(pair.a.submit(BPSAFE_RECEIVE, nullptr, large));
    SUCCEEDS(pair.a.submit(BPSAFE_RECEIVE, nullptr, large));
    FAILS(pair.a.submit(BPSAFE_RECEIVE, nullptr, large), BPSAFE_AGAIN, "64 MiB");
    CHECK(pair.a.poll().size() == 2);
    CHECK(pair.a.pass(BPSAFE_RECEIVE, "ipn:2.0", large).peer == "ipn:2.0");
}

void timers_follow_the_hosts_clock_and_links() {
    Pair pair;
    uint32_t wait_ms = 0;
    const auto pdus_after = [&](uint64_t ms) {
        pair.advance(ms);
        SUCCEEDS(bpsafe_work(pair.a.node, &wait_ms));
        return pair.a.poll().size();
    };
    SUCCEEDS(bpsafe_request(pair.a.node, BPSAFE_CONNECT, "ipn:2.0", nullptr, 0));
    CHECK(pdus_after(0) == 1 && wait_ms > 1 && wait_ms < 5000);
    CHECK(pdus_after(wait_ms - 1) == 0 && wait_ms == 1 && pdus_after(1) == 1);
    SUCCEEDS(bpsafe_set_link(pair.a.node, "ipn:2.0", 0));
    CHECK(pdus_after(HOUR_MS) == 0);
    SUCCEEDS(bpsafe_set_link(pair.a.node, "ipn:2.0", 1));
    CHECK(pdus_after(HOUR_MS) == 1);
}

void a_reload_brings_in_a_one_hop_policy() {
    Pair pair;
    pair.request(BPSAFE_CONNECT, "default");
    for (const Agent *agent : {&pair.a, &pair.b}) {
        agent->append("[[peer.sa]]\nname = 'default'\n[[peer.sa]]\nname = 'hop'\nmode = 'one-hop'");
        SUCCEEDS(bpsafe_reload(agent->node));
    }
    pair.request(BPSAFE_CONNECT, "hop");
    CHECK(text(pair.b.pass(BPSAFE_DELIVER, nullptr, pair.arrival("twice over")).payload) == "twice over");
    const Bytes block = primary(pair, {1, 7}, {2, 7});
    FAILS(pair.b.submit(BPSAFE_RECEIVE, nullptr, in_clear(block)), BPSAFE_REFUSED, "integrity");
    FAILS(look_up(pair.a, BPSAFE_TRANSMIT, block).result, BPSAFE_REFUSED, "end to end only");
    pair.request(BPSAFE_REAUTHENTICATE, nullptr);
    pair.request(BPSAFE_TEARDOWN, "hop");
}

void threads_send_while_the_keys_change() {
    constexpr uint64_t THREADS = 4;
    constexpr uint64_t EACH = 50;
    Pair pair;
    pair.request(BPSAFE_CONNECT, "default");
    pair.a.events.clear();
    std::vector<std::thread> threads;
    for (uint64_t thread = 0; thread < THREADS; ++thread) {
        threads.emplace_back([&pair, thread] {
            for (uint64_t tag = thread * EACH; tag < (thread + 1) * EACH; ++tag) {
                SUCCEEDS(pair.send(bytes(std::to_string(tag)), tag));
                // Each thread has a text of its own.
                FAILS(pair.a.submit(100 + thread, nullptr, {}), BPSAFE_INVALID, std::to_string(100 + thread));
            }
        });
    }
    SUCCEEDS(bpsafe_request(pair.b.node, BPSAFE_REKEY, "ipn:1.0", "default", 0));
    pair.settle();
    std::for_each(threads.begin(), threads.end(), [](std::thread &thread) { thread.join(); });
    pair.settle();
    std::set<uint64_t> tags;
    for (const Event &event : pair.a.events) {
        if (event.kind == BPSAFE_EVENT_BUNDLE) {
            CHECK(text(pair.b.pass(BPSAFE_DELIVER, nullptr, event.bundle).payload) == std::to_string(event.tag));
            tags.insert(event.tag);
        }
    }
    CHECK(tags.size() == THREADS * EACH);
}

void look_up_asks_for_the_sa_and_keeps_old_keys_for_late_bundles() {
    Pair pair;
    const Bytes block = primary(pair, {1, 7}, {2, 7});
    FAILS(look_up(pair.a, BPSAFE_TRANSMIT, block).result, BPSAFE_AGAIN, "no usable SA with ipn:2.0");
    pair.settle();
    const bpsafe_key old = look_up(pair.a, BPSAFE_TRANSMIT, block).all.at(0);
    CHECK(old.target == 1 && old.context == 2 && old.variant == 3 && old.scope == 7 && old.len == 32);
    CHECK(!same(old, look_up(pair.b, BPSAFE_TRANSMIT, primary(pair, {2, 7}, {1, 7})).all.at(0)));

    pair.request(BPSAFE_REKEY, "default");
    const Keys sending = look_up(pair.a, BPSAFE_TRANSMIT, block);
    const Keys receiving = look_up(pair.b, BPSAFE_DELIVER, block);
    CHECK(sending.all.size() == 1 && sending.all[0].generation == old.generation + 1 && !same(sending.all[0], old));
    CHECK(receiving.all.size() == 2 && same(receiving.all[0], sending.all[0]) && same(receiving.all[1], old));

    const bpsafe_block payload = {1, 1, 2};
    bpsafe_key one;
    size_t count = 0;
    FAILS(bpsafe_keys(pair.b.node, BPSAFE_DELIVER, block.data(), block.size(), &payload, 1, &one, 1, &count),
          BPSAFE_SHORT, "2 keys");
    CHECK(count == 2);

    const Bytes tag(16, 7);
    FAILS(bpsafe_verified(pair.b.node, &receiving.all[1], tag.data(), 1), BPSAFE_REFUSED, "must have 16");
    SUCCEEDS(bpsafe_unverified(pair.b.node, &receiving.all[1]));
    SUCCEEDS(bpsafe_verified(pair.b.node, &receiving.all[1], tag.data(), tag.size()));
    FAILS(bpsafe_verified(pair.b.node, &receiving.all[1], tag.data(), tag.size()), BPSAFE_REFUSED, "accepted before");
    FAILS(bpsafe_verified(pair.a.node, &old, tag.data(), tag.size()), BPSAFE_REFUSED, "");
}

void look_up_counts_use_and_so_causes_rekeys() {
    Pair pair("[[peer.sa]]\nname = 'counted'\nrekey_operations = 100");
    pair.request(BPSAFE_CONNECT, "counted");
    const Bytes block = primary(pair, {1, 7}, {2, 7});
    const auto generation = [&](uint64_t len) {
        pair.settle();
        return look_up(pair.a, BPSAFE_TRANSMIT, block, len).all.at(0).generation;
    };
    for (int use = 0; use < 100; ++use) {
        CHECK(generation(2) == 0);
    }
    CHECK(generation(2) == 1);
    // More bytes than the store has reserved, and than AES-GCM allows.
    FAILS(look_up(pair.a, BPSAFE_TRANSMIT, block, UINT64_MAX).result, BPSAFE_AGAIN, "used its allowance");
    CHECK(generation(2) == 1);
}

void look_up_follows_policy() {
    const Pair plain;
    const auto is_exempt = [](const Keys &keys) { return keys.result == BPSAFE_OK && keys.all.empty(); };
    CHECK(is_exempt(look_up(plain.a, BPSAFE_TRANSMIT, primary(plain, {1, 99}, {2, 99}))));
    CHECK(is_exempt(look_up(plain.a, BPSAFE_DELIVER, primary(plain, {2, 99}, {1, 99}))));
    CHECK(!is_exempt(look_up(plain.a, BPSAFE_TRANSMIT, primary(plain, {1, 7}, {2, 99}))));
    CHECK(!is_exempt(look_up(plain.a, BPSAFE_DELIVER, primary(plain, {2, 99}, {1, 7}))));
    FAILS(look_up(plain.a, BPSAFE_TRANSMIT, primary(plain, {1, 7}, {3, 7})).result, BPSAFE_REFUSED, "no policy");
    FAILS(look_up(plain.a, BPSAFE_DELIVER, primary(plain, {3, 7}, {1, 7})).result, BPSAFE_REFUSED, "no policy");
    FAILS(look_up(plain.a, BPSAFE_DELIVER, primary(plain, {2, 7}, {1, 7})).result, BPSAFE_AGAIN, "does not have");
    FAILS(look_up(plain.a, BPSAFE_FORWARD, primary(plain, {1, 7}, {2, 7})).result, BPSAFE_INVALID, "looked up at");

    const std::string sa = "[[peer.sa]]\nname = 'x'\nprotect = ";
    const std::string and_encrypted = "\n[[peer.sa]]\nname = 'y'";
    const std::vector<std::pair<std::string, std::string>> refused = {
        {sa + "['cose-a256gcm']", "contexts = [1, 2]"},
        {sa + "['bib-hmac256']" + and_encrypted, "both sign and encrypt"},
        {sa + "['bib-hmac256']\ntargets = [10]", "no block of a type"},
    };
    for (const auto &[policies, cause] : refused) {
        Pair pair(policies);
        pair.request(BPSAFE_CONNECT, "x");
        FAILS(look_up(pair.a, BPSAFE_TRANSMIT, primary(pair, {1, 7}, {2, 7})).result, BPSAFE_REFUSED, cause);
        FAILS(look_up(pair.b, BPSAFE_DELIVER, primary(pair, {1, 7}, {2, 7})).result, BPSAFE_REFUSED, cause);
    }

    Pair pair(sa + "['bib-hmac512']\ntargets = [0, 192]" + and_encrypted);
    pair.request(BPSAFE_CONNECT, "x");
    const Keys keys = look_up(pair.a, BPSAFE_TRANSMIT, primary(pair, {1, 7}, {2, 7}));
    CHECK(keys.all.size() == 3 && keys.all[0].target == 0 && keys.all[1].target == 5 && keys.all[2].target == 1);
    CHECK(keys.all[1].context == 1 && keys.all[1].variant == 7 && keys.all[1].len == 64 && keys.all[2].context == 2);
}

void equal_macs_are_no_replay_if_the_scope_leaves_out_the_primary_block() {
    Pair pair("[[peer.sa]]\nname = 'x'\nprotect = ['bib-hmac256']\nscope = 0");
    pair.request(BPSAFE_CONNECT, "x");
    const Bytes mac(32, 7);
    const auto verified = [&](uint8_t sequence) {
        const Keys keys = look_up(pair.b, BPSAFE_DELIVER, primary(pair, {1, 7}, {2, 7}, sequence));
        return bpsafe_verified(pair.b.node, &keys.all.at(0), mac.data(), mac.size());
    };
    CHECK(verified(0) == BPSAFE_OK && verified(1) == BPSAFE_OK && verified(0) == BPSAFE_REFUSED);
}

} // namespace

#define RUN(test) (std::puts(#test), (test)())

int main() {
    RUN(null_pointers_are_named);
    RUN(bad_input_is_explained_and_changes_nothing);
    RUN(nothing_passes_without_its_protection);
    RUN(a_short_buffer_loses_nothing);
    RUN(bundles_wait_for_keys_in_order_and_across_a_restart);
    RUN(the_queue_of_passed_bundles_has_a_limit);
    RUN(timers_follow_the_hosts_clock_and_links);
    RUN(a_reload_brings_in_a_one_hop_policy);
    RUN(threads_send_while_the_keys_change);
    RUN(look_up_asks_for_the_sa_and_keeps_old_keys_for_late_bundles);
    RUN(look_up_counts_use_and_so_causes_rekeys);
    RUN(look_up_follows_policy);
    RUN(equal_macs_are_no_replay_if_the_scope_leaves_out_the_primary_block);
}
