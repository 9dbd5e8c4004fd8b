// libbpsafe: key agreement (BP SAFE) and BPSec for a bundle agent. Apache License 2.0.
//
// The library opens no socket, and keeps none of the caller's pointers but those in `bpsafe_host`.
// A function that returns `int` returns one of the results below. For any but BPSAFE_OK,
// `bpsafe_error` gives the cause.
//
// Strings end with a NUL. A pointer must be valid for the call, and no buffer that is written may
// overlap another argument. NULL gives BPSAFE_INVALID, except where it is said to be allowed and for
// an array of length 0. A node must not be used after `fork`, or from a signal handler.

#ifndef BPSAFE_H
#define BPSAFE_H

// Made by cbindgen from src/types.rs and src/api.rs. Change those, and run `make header`.

#include <stddef.h>
#include <stdint.h>

// One node.
typedef struct bpsafe_node bpsafe_node;

// Result: success.
#define BPSAFE_OK 0

// Result: not now, but the same call can succeed later.
#define BPSAFE_AGAIN 1

// Result: the caller's buffer is too small. Nothing is lost; call again with a larger one.
#define BPSAFE_SHORT 2

// Result: an argument or the config is wrong. Nothing has changed.
#define BPSAFE_INVALID 3

// Result: the bundle, PDU or request may not go on. Neither send nor deliver such a bundle.
#define BPSAFE_REFUSED 4

// Result: the store, a negotiation or the library itself has failed.
#define BPSAFE_FAILED 5

// Stage: an application has sent the bundle. End-to-end protection is added.
#define BPSAFE_TRANSMIT 1

// Stage: the bundle is about to leave on a link. One-hop protection is added.
#define BPSAFE_FORWARD 2

// Stage: the bundle has come from a link. One-hop protection is verified and removed.
#define BPSAFE_RECEIVE 3

// Stage: the bundle is about to reach an application. End-to-end protection is verified and removed.
#define BPSAFE_DELIVER 4

// Request: establish the SA, if it does not exist.
#define BPSAFE_CONNECT 11

// Request: replace the SA's keys.
#define BPSAFE_REKEY 12

// Request: erase the SA on both nodes.
#define BPSAFE_TEARDOWN 13

// Request: replace the primary SA by a new handshake.
#define BPSAFE_REAUTHENTICATE 14

// Event: a bundle has passed `stage`.
#define BPSAFE_EVENT_BUNDLE 21

// Event: a PDU is to go to `peer`. Send `bundle` as any application's, or `payload` in a bundle of
// your own making.
#define BPSAFE_EVENT_PDU 22

// Event: the SA named `text` with `peer` has new keys, or may use more of them.
#define BPSAFE_EVENT_KEYS 23

// Event: a request has ended with `result`. After a failure `text` gives the cause.
#define BPSAFE_EVENT_DONE 24

// The host's two clocks.
typedef struct bpsafe_time {
  // Milliseconds from any origin, on a clock that never goes back.
  uint64_t elapsed_ms;
  // Milliseconds since the start of 2000 (UTC), or 0 while the date is unknown.
  uint64_t dtn_ms;
} bpsafe_time;

// What a node needs of its host. Any member may be NULL.
//
// The functions are called from within the library's, on the caller's thread, and so on several
// threads at once if the host has them. They must be quick, must not call the library, and must
// return: no exception and no `longjmp` may leave them.
typedef struct bpsafe_host {
  // Passed to each function. It must stay valid until `bpsafe_close` has returned.
  void *context;
  // Reads the clocks. NULL stands for the system's.
  struct bpsafe_time (*clock)(void *context);
  // Says that `bpsafe_work` and `bpsafe_poll` are due. Without it, call them after every other call.
  void (*wake)(void *context);
  // Takes a line for the log, with its syslog level: 3, 4 or 6. Each line that traffic can cause
  // has a fixed `reason`, by which to limit its rate. Both strings last only for the call.
  void (*log)(void *context, int level, const char *reason, const char *line);
} bpsafe_host;

// What `bpsafe_poll` gives. The pointers lead into the caller's buffer. A member that does not
// apply is 0 or NULL. Ignore an event of unknown kind.
typedef struct bpsafe_event {
  // How many bytes of the buffer the event takes.
  size_t size;
  // One of `BPSAFE_EVENT_*`.
  uint32_t kind;
  // The stage that the bundle has passed.
  uint32_t stage;
  // What the host gave with the bundle or the request.
  uint64_t tag;
  // `BPSAFE_OK` or `BPSAFE_FAILED`.
  int result;
  // A node id. For a bundle it is the neighbour that the host named.
  const char *peer;
  // A name or a cause, as the kind says.
  const char *text;
  // The whole bundle.
  const uint8_t *bundle;
  // Its length.
  size_t bundle_len;
  // The data of its payload block.
  const uint8_t *payload;
  // The length of that.
  size_t payload_len;
  // The bundle's source.
  const char *source;
  // The bundle's destination.
  const char *destination;
  // The bundle's creation time.
  uint64_t created_ms;
  // The bundle's lifetime.
  uint64_t lifetime_ms;
} bpsafe_event;

// One canonical block of a bundle.
typedef struct bpsafe_block {
  // Its type code.
  uint64_t block_type;
  // Its number.
  uint64_t number;
  // The length of its data.
  uint64_t len;
} bpsafe_block;

// A key for one security operation of RFC 9173.
typedef struct bpsafe_key {
  // The number of the block to protect; 0 is the primary block.
  uint64_t target;
  // How often the SA had been rekeyed when this key was made.
  uint32_t generation;
  // The security context: 1 for BIB-HMAC-SHA2, or 2 for BCB-AES-GCM.
  uint8_t context;
  // The SHA or AES variant.
  uint8_t variant;
  // The scope flags.
  uint8_t scope;
  // The length of the key.
  uint8_t len;
  // The key.
  uint8_t secret[64];
  // For `bpsafe_verified`. Leave it as it is.
  uint8_t ticket[86];
} bpsafe_key;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Why the latest call on this thread did not succeed. It is never NULL.
//
// The library owns the text, which lasts until this thread's next call. Any thread.
const char *bpsafe_error(void);

// Opens the node that the `bpsafe.toml` at `config` describes, and locks its state folder.
// `host` may be NULL. Call `bpsafe_work` next.
//
// The caller owns `*node` until `bpsafe_close`; after a failure it is NULL. Any thread.
int bpsafe_open(const char *config, const struct bpsafe_host *host, bpsafe_node **node);

// Writes the node's state and frees it, whatever the result. Poll first until nothing is left:
// bundles that wait for keys are stored, but those that have passed their stage are not.
//
// The library takes `node` back. No other thread may be using it. NULL is allowed.
int bpsafe_close(bpsafe_node *node);

// Reads the config again, and applies all of it or none.
//
// Any thread. It waits for `bpsafe_work` and the disk.
int bpsafe_reload(const bpsafe_node *node);

// The node's id, such as `ipn:1.0`, or NULL after a failure.
//
// The node owns the text, which lasts until `bpsafe_close`. Any thread.
const char *bpsafe_id(const bpsafe_node *node);

// The endpoint from and to which PDUs go, such as `ipn:1.99`, or NULL after a failure.
//
// The node owns the text, which lasts until `bpsafe_close`. Any thread.
const char *bpsafe_endpoint(const bpsafe_node *node);

// Negotiates, runs the timers and writes the store. Poll afterwards, and call again within
// `*wait_ms`, also after `BPSAFE_FAILED`.
//
// Any thread; calls take turns. It does public-key work, and waits for the disk.
int bpsafe_work(const bpsafe_node *node, uint32_t *wait_ms);

// Takes the next event, or returns `BPSAFE_AGAIN` if there is none. With `BPSAFE_SHORT` the event
// stays, and `event->size` is the capacity that it needs.
//
// The caller owns `event` and `buffer`. Any thread; calls take turns.
int bpsafe_poll(const bpsafe_node *node, struct bpsafe_event *event, void *buffer, size_t capacity);

// Takes the payload of a bundle that was delivered to `bpsafe_endpoint`, with that bundle's source
// and creation time. The time may be 0.
//
// The arguments are copied. Any thread, and it does not wait.
int bpsafe_handle_pdu(const bpsafe_node *node, const char *source, uint64_t created_ms, const uint8_t *pdu, size_t len);

// Starts a request about the SA that the config names `sa`, or about the primary SA if that is
// NULL. It ends with a `BPSAFE_EVENT_DONE` that has `tag`.
//
// The arguments are copied. Any thread. It waits for `bpsafe_work`.
int bpsafe_request(const bpsafe_node *node, uint32_t request, const char *peer, const char *sa, uint64_t tag);

// Says whether PDUs can reach `peer`. Its timers stand still while `up` is 0.
//
// The arguments are copied. Any thread. It waits for `bpsafe_work`.
int bpsafe_set_link(const bpsafe_node *node, const char *peer, int up);

// Passes a whole bundle through a stage. It comes back as a `BPSAFE_EVENT_BUNDLE` with `tag`: at
// once, or when its keys have come. `BPSAFE_AGAIN` says that a queue is full.
//
// `neighbour` is the next hop at `BPSAFE_FORWARD`, the previous one at `BPSAFE_RECEIVE` if the link
// has authenticated it, and otherwise NULL.
//
// The arguments are copied. Many threads at once, and it does not wait.
int bpsafe_submit(const bpsafe_node *node,
                  uint32_t stage,
                  const char *neighbour,
                  const uint8_t *bundle,
                  size_t len,
                  uint64_t tag);

// Makes a bundle and submits it at `BPSAFE_TRANSMIT`, for a host that makes none itself.
//
// The arguments are copied. Many threads at once. It seldom waits for the disk.
int bpsafe_send(const bpsafe_node *node,
                const char *source,
                const char *destination,
                uint64_t lifetime_ms,
                const uint8_t *payload,
                size_t len,
                uint64_t tag);

// Looks up the keys for one bundle at `BPSAFE_TRANSMIT` or `BPSAFE_DELIVER`, for a host with its
// own BPSec. Give the encoded primary block and all canonical blocks. `*count` is how many keys
// there are, also with `BPSAFE_SHORT`, and is 0 if the bundle may pass as it is. After
// `BPSAFE_AGAIN`, keep the bundle and try again at each `BPSAFE_EVENT_KEYS`.
//
// Outbound, use each key once, with a random IV of 12 bytes; the call counts that use. Inbound,
// the keys of one target follow each other, newest first, and one of them must verify it.
//
// The caller owns `keys`, and must wipe them after this bundle. Many threads at once, and it does
// not wait.
int bpsafe_keys(const bpsafe_node *node,
                uint32_t stage,
                const uint8_t *primary,
                size_t primary_len,
                const struct bpsafe_block *blocks,
                size_t block_count,
                struct bpsafe_key *keys,
                size_t capacity,
                size_t *count);

// Reports an inbound operation under a key from `bpsafe_keys`. Once all targets of a bundle have
// verified, call this for each with the tag or MAC that verified, and deliver the bundle only if
// every call succeeds: this is what refuses replays. If no key verifies a target, call
// `bpsafe_unverified` instead.
//
// The arguments are only read. Many threads at once, and it does not wait.
int bpsafe_verified(const bpsafe_node *node, const struct bpsafe_key *key, const uint8_t *mac, size_t len);

// Reports that none of a target's keys verified it, given any one of them. That is how a node that
// was restored from a backup learns that it needs new keys.
//
// The argument is only read. Many threads at once, and it does not wait.
int bpsafe_unverified(const bpsafe_node *node, const struct bpsafe_key *key);

#ifdef __cplusplus
} // extern "C"
#endif // __cplusplus

#endif /* BPSAFE_H */
