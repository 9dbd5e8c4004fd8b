/*
 * bpsafe-ion EID: carries the PDUs of a bpsafe daemon through ION, at the SAFE endpoint EID.
 *
 * Standard input has the CBOR arrays [destination, PDU, lifetime in seconds], and standard output
 * gets [source, PDU]. docs/bridge.md describes both. No key passes through this program.
 */

#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <bp.h>

/* The daemon's limits. */
enum { MAX_EID = 1024, MAX_PDU = 1 << 20 };

/* bp_send copies the destination to a buffer of its own, without a check. */
enum { MAX_DESTINATION = 255 };

/* Major types of CBOR (RFC 8949 section 3.1). */
enum { CBOR_UINT = 0, CBOR_BYTES = 2, CBOR_TEXT = 3, CBOR_ARRAY = 4 };

static BpSAP sap;
static FILE *to_daemon;
static atomic_bool stopping;
static atomic_int exit_status = EXIT_SUCCESS;

/* Held while sending. A process that ends within a transaction would leave ION locked. */
static pthread_mutex_t sending = PTHREAD_MUTEX_INITIALIZER;

static void warn(const char *text)
{
    (void)fprintf(stderr, "%s\n", text);
    writeErrmsgMemos();
}

/* Ends the calling thread's work, and has the main thread end the rest. */
static void *finish(const char *failure)
{
    if (failure != NULL && !stopping) {
        warn(failure);
        exit_status = EXIT_FAILURE;
    }
    (void)kill(getpid(), SIGTERM);
    return NULL;
}

static bool read_head(int major, uint64_t *argument)
{
    int first = getchar();
    if (first == EOF || first >> 5 != major || (first & 31) > 27) {
        return false;
    }
    int info = first & 31;
    *argument = info < 24 ? (uint64_t)info : 0;
    for (int left = info < 24 ? 0 : 1 << (info - 24); left > 0; left--) {
        int byte = getchar();
        if (byte == EOF) {
            return false;
        }
        *argument = *argument << 8 | (uint64_t)byte;
    }
    return true;
}

static bool read_string(int major, char *buffer, size_t limit, uint64_t *length)
{
    return read_head(major, length) && *length <= limit &&
           fread(buffer, 1, *length, stdin) == *length;
}

/* Its length always takes four bytes, which CBOR allows. */
static bool write_string(int major, const char *bytes, size_t length)
{
    const uint8_t head[] = {major << 5 | 26, length >> 24, length >> 16, length >> 8, length};
    return fwrite(head, 1, sizeof head, to_daemon) == sizeof head &&
           fwrite(bytes, 1, length, to_daemon) == length;
}

/* Returns false if ION has failed. A PDU that it merely refuses is lost, and SAFE repeats it. */
static bool send_pdu(char *destination, char *pdu, size_t length, int lifetime)
{
    Sdr sdr = bp_get_sdr();
    if (!sdr_begin_xn(sdr)) {
        return false;
    }
    Object data = sdr_insert(sdr, pdu, length);
    /* A negative length tells ION not to refuse this small payload for its limit on traffic. */
    Object payload = data ? zco_create(sdr, ZcoSdrSource, data, 0, -(vast)length, ZcoOutbound) : 0;
    if (sdr_end_xn(sdr) < 0 || payload == 0 || payload == (Object)ERROR) {
        return false;
    }
    /* A PDU must not queue behind bundles that ION will encrypt under the key that it announces. */
    int sent = bp_send(sap, destination, NULL, lifetime, BP_EXPEDITED_PRIORITY, NoCustodyRequested,
                       0, 0, NULL, payload, NULL);
    if (sent != 0) {
        return sent > 0;
    }
    warn("ION has refused a PDU; see ion.log");
    if (!sdr_begin_xn(sdr)) {
        return false;
    }
    zco_destroy(sdr, payload);
    return sdr_end_xn(sdr) == 0;
}

static void *send_all(void *unused)
{
    static char destination[MAX_EID + 1];
    static char pdu[MAX_PDU];
    (void)unused;
    while (ungetc(getchar(), stdin) != EOF) {
        uint64_t items = 0;
        uint64_t eid_length = 0;
        uint64_t length = 0;
        uint64_t lifetime = 0;
        if (!read_head(CBOR_ARRAY, &items) || items != 3 ||
            !read_string(CBOR_TEXT, destination, MAX_EID, &eid_length) ||
            !read_string(CBOR_BYTES, pdu, MAX_PDU, &length) || length == 0 ||
            !read_head(CBOR_UINT, &lifetime)) {
            return finish("the input is not [destination, PDU, lifetime]");
        }
        destination[eid_length] = '\0';
        if (eid_length > MAX_DESTINATION) {
            warn("dropped a PDU whose destination is too long for ION");
            continue;
        }
        (void)pthread_mutex_lock(&sending);
        bool sent = send_pdu(destination, pdu, length, lifetime < INT_MAX ? (int)lifetime : INT_MAX);
        (void)pthread_mutex_unlock(&sending);
        if (!sent) {
            return finish("ION cannot send; see ion.log");
        }
    }
    return finish(NULL);
}

/* Passes a delivery on, if it can be a PDU. Returns what has failed, or NULL. */
static const char *deliver(const BpDelivery *delivery)
{
    static char pdu[MAX_PDU];
    Sdr sdr = bp_get_sdr();
    if (!sdr_begin_xn(sdr)) {
        return "ION has stopped";
    }
    ZcoReader reader;
    zco_start_receiving(delivery->adu, &reader);
    vast length = zco_source_data_length(sdr, delivery->adu);
    size_t eid_length = strlen(delivery->bundleSourceEid);
    bool is_pdu = length > 0 && length <= MAX_PDU && eid_length <= MAX_EID &&
                  !delivery->adminRecord && !delivery->ackRequested &&
                  zco_receive_source(sdr, &reader, length, pdu) == length;
    if (sdr_end_xn(sdr) < 0) {
        return "ION cannot read a payload; see ion.log";
    }
    if (!is_pdu) {
        warn("dropped a bundle that is no SAFE bundle");
        return NULL;
    }
    bool written = putc(CBOR_ARRAY << 5 | 2, to_daemon) != EOF &&
                   write_string(CBOR_TEXT, delivery->bundleSourceEid, eid_length) &&
                   write_string(CBOR_BYTES, pdu, (size_t)length) && fflush(to_daemon) == 0;
    return written ? NULL : "the daemon has stopped reading";
}

static void *receive_all(void *unused)
{
    const char *failure = NULL;
    (void)unused;
    while (failure == NULL && !stopping) {
        BpDelivery delivery = {0};
        if (bp_receive(sap, &delivery, BP_BLOCKING) < 0) {
            failure = "ION cannot receive; see ion.log";
        } else if (delivery.result == BpEndpointStopped) {
            failure = "ION has stopped";
        } else if (delivery.result == BpPayloadPresent) {
            failure = deliver(&delivery);
            bp_release_delivery(&delivery, 1);
        }
    }
    return finish(failure);
}

/* An endpoint is not told if ION was killed, or was already stopping when it was opened. */
static bool ion_runs(void)
{
    const IonVdb *ion = getIonVdb();
    return ion != NULL && ion->clockPid > 0 && sm_TaskExists(ion->clockPid) &&
           bp_agent_is_started();
}

static void wait_for_the_end(const sigset_t *signals)
{
    const struct timespec interval = {.tv_sec = 1};
    while (sigtimedwait(signals, NULL, &interval) < 0) {
        if (!ion_runs()) {
            (void)finish("ION has stopped");
        }
    }
    stopping = true;
    /* A killed ION may have left a lock held, for which the cleaning up would wait for ever. */
    (void)alarm(5);
}

int main(int argc, char **argv)
{
    if (argc != 2 || argv[1][0] == '-') {
        (void)fputs("usage: bpsafe-ion EID, such as ipn:1.99\n", stderr);
        return 2;
    }
    sigset_t signals;
    (void)sigemptyset(&signals);
    (void)sigaddset(&signals, SIGTERM);
    (void)sigaddset(&signals, SIGINT);
    (void)sigaddset(&signals, SIGPIPE);
    (void)pthread_sigmask(SIG_BLOCK, &signals, NULL);

    /* Whatever ION prints must stay out of the daemon's pipe. */
    to_daemon = fdopen(dup(STDOUT_FILENO), "wb");
    if (to_daemon == NULL || dup2(STDERR_FILENO, STDOUT_FILENO) < 0) {
        perror("standard output");
        return EXIT_FAILURE;
    }
    if (bp_attach() < 0 || !ion_runs()) {
        (void)fputs("cannot attach to ION; is it running?\n", stderr);
        return EXIT_FAILURE;
    }
    pthread_t receiver;
    pthread_t sender;
    if (bp_open(argv[1], &sap) < 0 || sap == NULL) {
        (void)finish("cannot open the endpoint; it must be added in bpadmin, and not be in use");
    } else if (pthread_create(&receiver, NULL, receive_all, NULL) != 0) {
        (void)finish("cannot start a thread");
    } else {
        if (pthread_create(&sender, NULL, send_all, NULL) != 0) {
            (void)finish("cannot start a thread");
        }
        wait_for_the_end(&signals);
        bp_interrupt(sap);
        (void)pthread_join(receiver, NULL);
    }
    (void)pthread_mutex_lock(&sending);
    bp_close(sap);
    bp_detach();
    /* The sender may be waiting for input, so the streams are not closed. */
    _exit(exit_status);
}
