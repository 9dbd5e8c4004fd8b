// The policy provider, and the wrapper around BSL's contexts 1 and 2.
//
// BSL takes a bundle through three steps:
// 1. `query` asks libbpsafe for the keys, and makes one operation for each target.
// 2. `execute` runs BSL's own context with each of the operation's keys, until one works. BSL alone
//    would try one key, and so lose every bundle that a rekey has overtaken.
// 3. `finalize` deletes the bundle unless every operation has succeeded and it is no replay.

#include "bpsafe_bsl.h"
#include "key_store.h"

#include <bsl/BPSecLib_Private.h>
#include <bsl/default_sc/DefaultSecContext.h>
#include <bsl/dynamic/SecurityAction.h>
#include <openssl/crypto.h>
#include <string.h>

// Our options on an operation. Their ids are far from those of BSL's contexts.
enum {
    OPTION_KEYS = 0x5afe0, // An array of `bpsafe_key`. After `execute` the first is the one that worked.
    OPTION_REFUSAL,        // In place of keys, the result of `bpsafe_keys`.
};

enum { PAYLOAD = 1, GCM_TAG_LEN = 16, WRAP_OVERHEAD = 8, SHORTEST_KEY = 16, LONGEST_KEY = 64, USUAL_KEYS = 8 };

// What differs between the two contexts.
struct context {
    BSL_SecBlockType_e block_type;
    BSL_SecCtx_Execute_f execute;
    int64_t key_option, wrap_option, variant_option, scope_option;
    int64_t wrapped_key_parameter, scope_parameter, result;
};

static const struct context BIB = {
    .block_type = BSL_SECBLOCKTYPE_BIB,
    .execute = BSLX_BIB_Execute,
    .key_option = BSLX_BIB_OPT_KEY_ID,
    .wrap_option = BSLX_BIB_OPT_USE_KEY_WRAP,
    .variant_option = BSLX_BIB_OPT_SHA_VARIANT,
    .scope_option = BSLX_BIB_OPT_SCOPE,
    .wrapped_key_parameter = RFC9173_BIB_PARAMID_WRAPPED_KEY,
    .scope_parameter = RFC9173_BIB_PARAMID_INTEG_SCOPE_FLAG,
    .result = RFC9173_BIB_RESULTID_HMAC,
};

static const struct context BCB = {
    .block_type = BSL_SECBLOCKTYPE_BCB,
    .execute = BSLX_BCB_Execute,
    .key_option = BSLX_BCB_OPT_KEY_ID,
    .wrap_option = BSLX_BCB_OPT_USE_KEY_WRAP,
    .variant_option = BSLX_BCB_OPT_AES_VARIANT,
    .scope_option = BSLX_BCB_OPT_SCOPE,
    .wrapped_key_parameter = RFC9173_BCB_SECPARAM_WRAPPEDKEY,
    .scope_parameter = RFC9173_BCB_SECPARAM_AADSCOPE,
    .result = RFC9173_BCB_RESULTID_AUTHTAG,
};

struct keys {
    bpsafe_key *at;
    size_t count;
};

static const struct context *context_of(const BSL_SecOper_t *operation) {
    return BSL_SecOper_IsBIB(operation) ? &BIB : &BCB;
}

// A view of a byte string, which is empty for anything else.
static BSL_Data_t bytes_of(const BSL_Variant_t *variant) {
    BSL_Data_t view = BSL_DATA_INIT_NULL;
    if (variant && BSL_Variant_IsBytestr(variant)) {
        BSL_Variant_GetAsBytestr(variant, &view);
    }
    return view;
}

static int64_t number_of(const BSL_Variant_t *variant, int64_t otherwise) {
    int64_t number = 0;
    return variant && BSL_Variant_GetAsInt64(variant, &number) == BSL_SUCCESS ? number : otherwise;
}

// BSL keeps a byte string in an allocation of its own, so the keys in it are aligned.
static struct keys keys_of(const BSL_SecOper_t *operation) {
    const BSL_Data_t view = bytes_of(BSL_SecOper_FindOption(operation, OPTION_KEYS));
    return (struct keys){(bpsafe_key *)(void *)view.ptr, view.len / sizeof(bpsafe_key)};
}

static void wipe(struct keys keys) {
    if (keys.at) {
        OPENSSL_cleanse(keys.at, keys.count * sizeof *keys.at);
    }
}

// Calls `bpsafe_keys` with as much room as it needs. The caller frees `keys->at`.
static int fetch(bpsafe_node *node, uint32_t stage, const BSL_Data_t *primary, const bpsafe_block *blocks,
                 size_t block_count, struct keys *keys) {
    int result = BPSAFE_SHORT;
    for (size_t room = USUAL_KEYS; result == BPSAFE_SHORT; room = keys->count) {
        BSL_free(keys->at);
        keys->at = BSL_calloc(room, sizeof *keys->at);
        result = bpsafe_keys(node, stage, primary->ptr, primary->len, blocks, block_count, keys->at, room, &keys->count);
    }
    if (result != BPSAFE_OK) {
        BSL_LOG_WARNING("bpsafe: %s", bpsafe_error());
    }
    return result;
}

static int look_up(bpsafe_node *node, uint32_t stage, const BSL_BundleRef_t *bundle, struct keys *keys) {
    BSL_PrimaryBlock_t primary;
    if (BSL_BundleCtx_GetBundleMetadata(bundle, &primary) != BSL_SUCCESS) {
        BSL_LOG_ERR("bpsafe: the agent did not describe the bundle");
        return BPSAFE_FAILED;
    }
    bpsafe_block *blocks = BSL_calloc(primary.block_count, sizeof *blocks);
    bool is_described = blocks && primary.encoded;
    for (size_t at = 0; is_described && at < primary.block_count; at++) {
        BSL_CanonicalBlock_t block = {0};
        is_described = BSL_BundleCtx_GetBlockMetadata(bundle, primary.block_numbers[at], &block) == BSL_SUCCESS;
        blocks[at] = (bpsafe_block){block.type_code, block.block_num, block.btsd_len};
    }
    int result = BPSAFE_FAILED;
    if (is_described) {
        result = fetch(node, stage, primary.encoded, blocks, primary.block_count, keys);
    } else {
        BSL_LOG_ERR("bpsafe: the agent did not describe the bundle's blocks");
    }
    BSL_free(blocks);
    BSL_PrimaryBlock_deinit(&primary);
    return result;
}

// Returns the new operation, which `action` owns.
static BSL_SecOper_t *add_operation(BSL_SecurityAction_t *action, uint8_t context, uint64_t target, BSL_SecRole_e role) {
    const struct context *kind = context == RFC9173_CONTEXTID_BIB_HMAC_SHA2 ? &BIB : &BCB;
    BSL_SecOper_t operation;
    BSL_SecOper_Init(&operation);
    BSL_SecOper_Populate(&operation, context, target, 0, kind->block_type, role, BSL_POLICYACTION_DROP_BUNDLE);
    BSL_SecurityAction_AppendSecOper(action, &operation);
    return BSL_SecurityAction_GetSecOperAtIndex(action, BSL_SecurityAction_CountSecOpers(action) - 1);
}

static void add_operations(BSL_SecurityAction_t *action, struct keys keys, BSL_SecRole_e role) {
    for (size_t first = 0, end = 0; first < keys.count; first = end) {
        const bpsafe_key *key = &keys.at[first];
        while (end < keys.count && keys.at[end].target == key->target) {
            end++;
        }
        BSL_SecOper_t *operation = add_operation(action, key->context, key->target, role);
        const BSL_Data_t view = BSL_DATA_INIT_VIEW(key, (end - first) * sizeof *key);
        BSL_Variant_SetBytestr(BSL_SecOper_AddOption(operation, OPTION_KEYS), view);
    }
}

static int query(void *node, BSL_SecurityActionSet_t *actions, const BSL_BundleRef_t *bundle,
                 BSL_PolicyLocation_e location) {
    const bool is_outbound = location == BSL_POLICYLOCATION_APPIN;
    if (!is_outbound && location != BSL_POLICYLOCATION_APPOUT) {
        return BSL_SUCCESS;
    }
    struct keys keys = {0};
    const int result = look_up(node, is_outbound ? BPSAFE_TRANSMIT : BPSAFE_DELIVER, bundle, &keys);
    BSL_SecurityAction_t action;
    BSL_SecurityAction_Init(&action);
    if (result == BPSAFE_OK) {
        add_operations(&action, keys, is_outbound ? BSL_SECROLE_SOURCE : BSL_SECROLE_ACCEPTOR);
        wipe(keys);
    } else {
        // BSL ignores an error from a provider, and lets the bundle pass. An operation that fails stops it.
        BSL_SecOper_t *refusal = add_operation(&action, RFC9173_CONTEXTID_BIB_HMAC_SHA2, PAYLOAD, BSL_SECROLE_VERIFIER);
        BSL_Variant_SetInt64(BSL_SecOper_AddOption(refusal, OPTION_REFUSAL), result);
    }
    BSL_free(keys.at);
    if (BSL_SecurityAction_CountSecOpers(&action) > 0) {
        BSL_SecurityActionSet_AppendAction(actions, &action);
    }
    BSL_SecurityAction_Deinit(&action);
    return BSL_SUCCESS;
}

// BSL would verify a tag that has been cut down to one byte, and trusts the length of a wrapped key.
static bool is_well_formed(const BSL_SecOper_t *operation) {
    const struct context *context = context_of(operation);
    const BSL_Variant_t *wrapped = BSL_SecOper_FindParam(operation, context->wrapped_key_parameter);
    const size_t len = bytes_of(wrapped).len;
    if (wrapped && (len < SHORTEST_KEY + WRAP_OVERHEAD || len > LONGEST_KEY + WRAP_OVERHEAD)) {
        return false;
    }
    return context == &BIB || bytes_of(BSL_SecOper_FindResult(operation, context->result)).len == GCM_TAG_LEN;
}

// BSL would take any scope that the bundle names. Without the parameter, the scope is all three flags.
static bool has_scope(const BSL_SecOper_t *operation, uint8_t scope) {
    const BSL_Variant_t *named = BSL_SecOper_FindParam(operation, context_of(operation)->scope_parameter);
    return (named ? number_of(named, -1) : 7) == scope;
}

static int execute(BSL_LibCtx_t *bsl, BSL_BundleRef_t *bundle, BSL_SecOper_t *operation) {
    const struct context *context = context_of(operation);
    const struct keys keys = keys_of(operation);
    const bool is_source = BSL_SecOper_IsRoleSource(operation);
    if (keys.count == 0 || !(is_source || is_well_formed(operation))) {
        return BSL_ERR_SECURITY_CONTEXT_VALIDATION_FAILED;
    }
    const bool is_wrapped = BSL_SecOper_FindParam(operation, context->wrapped_key_parameter) != NULL;
    BSL_Variant_SetInt64(BSL_SecOper_AddOption(operation, context->wrap_option), is_wrapped);
    BSL_Variant_SetTextstr(BSL_SecOper_AddOption(operation, context->key_option), BPSAFE_BSL_KEY_ID);
    BSL_Variant_t *variant = BSL_SecOper_AddOption(operation, context->variant_option);
    BSL_Variant_t *scope = BSL_SecOper_AddOption(operation, context->scope_option);

    int result = BSL_ERR_SECURITY_CONTEXT_VALIDATION_FAILED;
    for (size_t at = 0; at < keys.count && result != BSL_SUCCESS; at++) {
        const bpsafe_key *key = &keys.at[at];
        if (is_source || has_scope(operation, key->scope)) {
            BSL_Variant_SetInt64(variant, key->variant);
            BSL_Variant_SetInt64(scope, key->scope);
            bpsafe_bsl_offer(key);
            result = context->execute(bsl, bundle, operation);
            bpsafe_bsl_offer(NULL);
        }
        if (result == BSL_SUCCESS) {
            memmove(keys.at, key, sizeof *key);
        }
    }
    return result;
}

static bool is_ours(const BSL_SecOper_t *operation) {
    return keys_of(operation).count > 0 || BSL_SecOper_FindOption(operation, OPTION_REFUSAL);
}

static bool validate(BSL_LibCtx_t *bsl, BSL_BundleRef_t *bundle, BSL_SecOper_t *operation) {
    (void)bsl;
    (void)bundle;
    return is_ours(operation);
}

// Why the bundle must be deleted, or 0. BSL stops at the first operation that fails.
static BSL_ReasonCode_t first_failure(bpsafe_node *node, const BSL_SecurityAction_t *action) {
    for (size_t at = 0; at < BSL_SecurityAction_CountSecOpers(action); at++) {
        const BSL_SecOper_t *operation = BSL_SecurityAction_GetSecOperAtIndex(action, at);
        if (BSL_SecOper_GetConclusion(operation) == BSL_SECOP_CONCLUSION_SUCCESS) {
            continue;
        }
        if (!BSL_SecOper_IsRoleAcceptor(operation)) {
            return BSL_REASONCODE_FAILED_SECOP;
        }
        if (BSL_SecOper_GetSecurityBlockNum(operation) == 0) {
            return BSL_REASONCODE_MISSING_SECOP;
        }
        bpsafe_unverified(node, keys_of(operation).at);
        return BSL_REASONCODE_FAILED_SECOP;
    }
    return BSL_REASONCODE_NO_ADDITIONAL_INFO;
}

static BSL_ReasonCode_t conclude(bpsafe_node *node, const BSL_SecurityAction_t *action) {
    BSL_ReasonCode_t failure = first_failure(node, action);
    for (size_t at = 0; at < BSL_SecurityAction_CountSecOpers(action); at++) {
        const BSL_SecOper_t *operation = BSL_SecurityAction_GetSecOperAtIndex(action, at);
        if (!failure && BSL_SecOper_IsRoleAcceptor(operation)) {
            const BSL_Data_t mac = bytes_of(BSL_SecOper_FindResult(operation, context_of(operation)->result));
            if (bpsafe_verified(node, keys_of(operation).at, mac.ptr, mac.len) != BPSAFE_OK) {
                BSL_LOG_WARNING("bpsafe: %s", bpsafe_error());
                failure = BSL_REASONCODE_FAILED_SECOP;
            }
        }
        wipe(keys_of(operation));
    }
    return failure;
}

// Our action in the set, which has at least one operation, or NULL.
static const BSL_SecurityAction_t *own_action(const BSL_SecurityActionSet_t *actions) {
    for (size_t at = 0; at < BSL_SecurityActionSet_CountActions(actions); at++) {
        const BSL_SecurityAction_t *action = BSL_SecurityActionSet_GetActionAtIndex(actions, at);
        if (BSL_SecurityAction_CountSecOpers(action) > 0 && is_ours(BSL_SecurityAction_GetSecOperAtIndex(action, 0))) {
            return action;
        }
    }
    return NULL;
}

static int finalize(void *node, const BSL_SecurityActionSet_t *actions, BSL_BundleRef_t *bundle) {
    const BSL_SecurityAction_t *action = own_action(actions);
    const BSL_ReasonCode_t failure = action ? conclude(node, action) : BSL_REASONCODE_NO_ADDITIONAL_INFO;
    return failure ? BSL_BundleCtx_DeleteBundle(bundle, failure) : BSL_SUCCESS;
}

// The caller keeps the node.
static void deinit(void *node) { (void)node; }

bool bpsafe_bsl_must_wait(const BSL_SecurityActionSet_t *actions) {
    const BSL_SecurityAction_t *action = actions ? own_action(actions) : NULL;
    const BSL_SecOper_t *first = action ? BSL_SecurityAction_GetSecOperAtIndex(action, 0) : NULL;
    return first && number_of(BSL_SecOper_FindOption(first, OPTION_REFUSAL), BPSAFE_OK) == BPSAFE_AGAIN;
}

int bpsafe_bsl_register(BSL_LibCtx_t *bsl, uint64_t id, bpsafe_node *node) {
    CHK_ARG_NONNULL(node);
    // BSL does not insist on this callback, and nothing else can stop a bundle.
    BSL_HostDescriptors_t host;
    BSL_HostDescriptors_Get(&host);
    CHK_PRECONDITION(host.bundle_delete_fn != NULL);

    const BSL_SecCtxDesc_t context = {.validate = validate, .execute = execute};
    const BSL_PolicyDesc_t provider = {.user_data = node, .query_fn = query, .finalize_fn = finalize, .deinit_fn = deinit};
    int result = BSL_API_RegisterSecurityContext(bsl, RFC9173_CONTEXTID_BIB_HMAC_SHA2, context);
    if (result == BSL_SUCCESS) {
        result = BSL_API_RegisterSecurityContext(bsl, RFC9173_CONTEXTID_BCB_AES_GCM, context);
    }
    return result == BSL_SUCCESS ? BSL_API_RegisterPolicyProvider(bsl, id, provider) : result;
}
