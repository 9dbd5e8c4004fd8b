// An agent with BSL and libbpsafe inside it, for the test `real_bsl`, which is its link and its
// application. The bundle structures and BSL's callbacks are those of BSL's mock agent.
//
// Each line of standard input is a command, with bytes in hex:
//     send BUNDLE, deliver BUNDLE   Answered by `passed BUNDLE`, `waits` or `deleted REASON`.
//     pdu SOURCE PDU
//     rekey PEER SA
//     work
// Then come the events, as `pdu BUNDLE` and `done RESULT`, and a line that says `end`.

#include "../bpsafe_bsl.h"

#include <bsl/dynamic/CBOR.h>
#include <bsl/mock_bpa/agent.h>
#include <bsl/mock_bpa/decode.h>
#include <bsl/mock_bpa/encode.h>
#include <openssl/crypto.h>
#include <qcbor/qcbor_spiffy_decode.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define REQUIRE(condition) require((condition), #condition)

static bpsafe_node *node;
static BSL_LibCtx_t *bsl;
static BSL_ReasonCode_t deleted_for;

static void require(bool holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "host: %s does not hold; the latest error of libbpsafe is: %s\n", what, bpsafe_error());
        abort();
    }
}

static int own_id(void *context, BSL_HostEID_t *eid) {
    (void)context;
    return BSL_HostEID_DecodeFromText(eid, bpsafe_id(node));
}

static int delete_bundle(BSL_BundleRef_t *bundle, BSL_ReasonCode_t reason) {
    deleted_for = reason;
    return MockBPA_DeleteBundle(bundle, reason);
}

// The mock agent's index of blocks goes stale when it removes one.
static int remove_block(BSL_BundleRef_t *reference, uint64_t number) {
    const int result = MockBPA_RemoveBlock(reference, number);
    MockBPA_Bundle_t *bundle = reference->data;
    for (size_t at = 0; at < MockBPA_BlockList_size(bundle->blocks); at++) {
        MockBPA_CanonicalBlock_t *block = MockBPA_BlockList_get(bundle->blocks, at);
        MockBPA_BlockByNum_set_at(bundle->blocks_num, block->blk_num, block);
    }
    return result;
}

static bool is_logged(int severity) { return severity <= LOG_WARNING; }

static void log_line(void *context, int level, const char *reason, const char *line) {
    (void)context;
    fprintf(stderr, "libbpsafe <%d> [%s] %s\n", level, reason, line);
}

static void print(const char *word, const uint8_t *bytes, size_t len) {
    printf("%s ", word);
    for (size_t at = 0; at < len; at++) {
        printf("%02x", bytes[at]);
    }
    putchar('\n');
}

// The mock agent cannot read a report-to of dtn:none, and BSL needs only the primary block's bytes.
static void decode(MockBPA_Bundle_t *bundle, const uint8_t *bytes, size_t len) {
    QCBORDecodeContext decoder;
    QCBORItem item;
    QCBORDecode_Init(&decoder, (UsefulBufC){bytes, len}, QCBOR_DECODE_MODE_NORMAL);
    QCBORDecode_EnterArray(&decoder, NULL);
    QCBORDecode_VGetNextConsume(&decoder, &item);
    REQUIRE(BSL_Data_CopyFrom(&bundle->primary_block.encoded, QCBORDecode_Tell(&decoder) - 1, bytes + 1) == 0);
    while (QCBORDecode_PeekNext(&decoder, &item) == QCBOR_SUCCESS) {
        MockBPA_CanonicalBlock_t *block = MockBPA_BlockList_push_back_new(bundle->blocks);
        REQUIRE(bsl_mock_decode_canonical(&decoder, block) == 0);
        MockBPA_BlockByNum_set_at(bundle->blocks_num, block->blk_num, block);
    }
}

static int encode(QCBOREncodeContext *encoder, const void *object) {
    const MockBPA_Bundle_t *bundle = object;
    QCBOREncode_OpenArrayIndefiniteLength(encoder);
    QCBOREncode_AddEncoded(encoder, UsefulBufC_FROM_BSL_Data(bundle->primary_block.encoded));
    for (size_t at = 0; at < MockBPA_BlockList_size(bundle->blocks); at++) {
        bsl_mock_encode_canonical(encoder, MockBPA_BlockList_cget(bundle->blocks, at));
    }
    QCBOREncode_CloseArrayIndefiniteLength(encoder);
    return 0;
}

static void secure(BSL_PolicyLocation_e location, const uint8_t *bytes, size_t len) {
    mock_bpa_ctr_t held;
    mock_bpa_ctr_init(&held);
    decode(held.bundle, bytes, len);
    BSL_SecurityActionSet_t *actions = BSL_calloc(1, BSL_SecurityActionSet_Sizeof());
    BSL_SecurityActionSet_Init(actions);
    REQUIRE(BSL_API_QuerySecurity(bsl, actions, &held.bundle_ref, location) == 0);
    // An agent would keep such a bundle. This one shows that it cannot slip through.
    const bool must_wait = bpsafe_bsl_must_wait(actions);
    REQUIRE(BSL_API_ApplySecurity(bsl, &held.bundle_ref, actions) == 0);
    if (held.bundle->retain) {
        mock_bpa_ctr_sort_blocks(&held);
        REQUIRE(BSL_CBOR_Encode_Twopass(&held.encoded, encode, held.bundle) == 0);
        print("passed", held.encoded.ptr, held.encoded.len);
    } else if (must_wait) {
        puts("waits");
    } else {
        printf("deleted %d\n", (int)deleted_for);
    }
    BSL_SecurityActionSet_Deinit(actions);
    BSL_free(actions);
    mock_bpa_ctr_deinit(&held);
}

static void obey(char *line) {
    const char *command = strtok(line, " \n");
    const char *first = strtok(NULL, " \n");
    const char *second = strtok(NULL, " \n");
    REQUIRE(command != NULL);
    if (strcmp(command, "rekey") == 0) {
        REQUIRE(bpsafe_request(node, BPSAFE_REKEY, first, second, 0) == BPSAFE_OK);
    } else if (first) {
        long len = 0;
        uint8_t *bytes = OPENSSL_hexstr2buf(second ? second : first, &len);
        REQUIRE(bytes != NULL);
        if (strcmp(command, "pdu") == 0) {
            REQUIRE(bpsafe_handle_pdu(node, first, 0, bytes, (size_t)len) == BPSAFE_OK);
        } else {
            secure(strcmp(command, "send") == 0 ? BSL_POLICYLOCATION_APPIN : BSL_POLICYLOCATION_APPOUT, bytes, (size_t)len);
        }
        OPENSSL_free(bytes);
    }
}

static void turn(void) {
    static uint8_t buffer[1 << 17];
    uint32_t wait_ms = 0;
    REQUIRE(bpsafe_work(node, &wait_ms) == BPSAFE_OK);
    bpsafe_event event;
    int result = BPSAFE_OK;
    while ((result = bpsafe_poll(node, &event, buffer, sizeof buffer)) == BPSAFE_OK) {
        if (event.kind == BPSAFE_EVENT_PDU) {
            print("pdu", event.bundle, event.bundle_len);
        } else if (event.kind == BPSAFE_EVENT_DONE) {
            printf("done %d\n", event.result);
        }
    }
    REQUIRE(result == BPSAFE_AGAIN);
}

int main(int argc, char **argv) {
    REQUIRE(argc == 2);
    const bpsafe_host host = {.log = log_line};
    REQUIRE(bpsafe_open(argv[1], &host, &node) == BPSAFE_OK);

    BSL_HostDescriptors_t callbacks = MockBPA_Agent_Descriptors(NULL);
    callbacks.get_sec_src_eid_fn = own_id;
    callbacks.bundle_delete_fn = delete_bundle;
    callbacks.block_remove_fn = remove_block;
    callbacks.log_is_enabled_for = is_logged;
    REQUIRE(BSL_HostDescriptors_Set(callbacks) == 0);
    REQUIRE(BSL_KeyStore_Init(bpsafe_bsl_key_store()) == 0);
    bsl = BSL_calloc(1, BSL_LibCtx_Sizeof());
    REQUIRE(BSL_API_InitLib(bsl) == 0);
    REQUIRE(bpsafe_bsl_register(bsl, 1, node) == 0);

    char *line = NULL;
    size_t capacity = 0;
    while (getline(&line, &capacity, stdin) > 0) {
        obey(line);
        turn();
        puts("end");
        fflush(stdout);
    }
    free(line);

    REQUIRE(BSL_API_DeinitLib(bsl) == 0);
    BSL_free(bsl);
    BSL_KeyStore_Deinit();
    REQUIRE(bpsafe_close(node) == BPSAFE_OK);
    return EXIT_SUCCESS;
}
