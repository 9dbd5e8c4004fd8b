// A key store that keeps no key beyond one operation, so that none outlives its SA here.

#include "key_store.h"

#include "bpsafe_bsl.h"

#include <openssl/crypto.h>
#include <string.h>

// BSL takes and releases a handle within one operation, so only one thread ever has it.
struct key {
    size_t references;
    size_t len;
    uint8_t secret[sizeof((bpsafe_key *)NULL)->secret];
    BSL_Crypto_KeyStats_t stats;
};

// BSL is C99, which has no `_Thread_local`.
static __thread const bpsafe_key *offered;

void bpsafe_bsl_offer(const bpsafe_key *key) { offered = key; }

static int new_key(BSL_Crypto_KeyHandle_t *handle) {
    struct key *key = BSL_calloc(1, sizeof *key);
    *handle = key;
    if (!key) {
        return BSL_ERR_INSUFFICIENT_SPACE;
    }
    key->references = 1;
    return BSL_SUCCESS;
}

static BSL_Crypto_KeyHandle_t acquire_key(BSL_Crypto_KeyHandle_t handle) {
    struct key *key = handle;
    if (key) {
        key->references++;
    }
    return key;
}

static void release_key(BSL_Crypto_KeyHandle_t handle) {
    struct key *key = handle;
    if (key && --key->references == 0) {
        OPENSSL_cleanse(key, sizeof *key);
        BSL_free(key);
    }
}

static int set_keymat(BSL_Crypto_KeyHandle_t handle, const BSL_Data_t *data) {
    struct key *key = handle;
    if (data->len > sizeof key->secret) {
        return BSL_ERR_ARG_INVALID;
    }
    memcpy(key->secret, data->ptr, data->len);
    key->len = data->len;
    return BSL_SUCCESS;
}

static int get_keymat(BSL_Crypto_KeyHandle_t handle, BSL_Data_t *view) {
    struct key *key = handle;
    BSL_Data_InitView(view, key->len, key->secret);
    return BSL_SUCCESS;
}

static int find_key(const BSL_Data_t *id, BSL_Crypto_KeyHandle_t *handle) {
    *handle = NULL;
    if (!offered || id->len != strlen(BPSAFE_BSL_KEY_ID) || memcmp(id->ptr, BPSAFE_BSL_KEY_ID, id->len) != 0) {
        return BSL_ERR_NOT_FOUND;
    }
    return BSL_Crypto_LoadKey(offered->secret, offered->len, handle);
}

static int add_key(const BSL_Data_t *id, BSL_Crypto_KeyHandle_t handle) {
    (void)id;
    (void)handle;
    BSL_LOG_ERR("bpsafe: this key store takes its keys from SAFE alone");
    return BSL_ERR_NOT_IMPLEMENTED;
}

// Only the COSE context gives keys parameters.
static const BSL_Variant_t *get_parameter(BSL_Crypto_KeyHandle_t handle, int64_t id) {
    (void)handle;
    (void)id;
    return NULL;
}

static BSL_Variant_t *set_parameter(BSL_Crypto_KeyHandle_t handle, int64_t id) {
    (void)handle;
    (void)id;
    return NULL;
}

// This is only BSL's own count. libbpsafe has counted a sending key's use before BSL gets it.
static void update_stats(BSL_Crypto_KeyHandle_t handle, uint64_t uses, uint64_t bytes) {
    struct key *key = handle;
    key->stats.stats[BSL_CRYPTO_KEYSTATS_TIMES_USED] += uses;
    key->stats.stats[BSL_CRYPTO_KEYSTATS_BYTES_PROCESSED] += bytes;
}

static int get_stats(BSL_Crypto_KeyHandle_t handle, BSL_Crypto_KeyStats_t *stats) {
    *stats = ((const struct key *)handle)->stats;
    return BSL_SUCCESS;
}

BSL_KeyStore_Descriptors_t bpsafe_bsl_key_store(void) {
    return (BSL_KeyStore_Descriptors_t){
        .new_key = new_key,
        .acquire_key = acquire_key,
        .release_key = release_key,
        .find_key = find_key,
        .add_key = add_key,
        .set_keymat = set_keymat,
        .get_keymat = get_keymat,
        .get_parameter = get_parameter,
        .set_parameter = set_parameter,
        .update_stats = update_stats,
        .get_stats = get_stats,
    };
}
