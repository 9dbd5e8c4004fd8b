/*
 * AES-GCM and AES key wrap from OpenSSL, preloaded in place of the null cryptography of ION 4.1.3.
 * It is for tests alone: it frees nothing on failure, and erases no key.
 */

#include <openssl/evp.h>
#include <openssl/rand.h>

#include <ion.h>

#include <csi.h>

enum { IV_LENGTH = 12, TAG_LENGTH = 16, WRAP_OVERHEAD = 8 };

/* Processes without ION's library inherit the preload too. */
#pragma weak allocFromIonMemory

static csi_val_t allocate(int length)
{
    return (csi_val_t){.len = length, .contents = MTAKE(length)};
}

csi_val_t csi_crypt_parm_get(csi_csid_t suite, csi_parmid_t parmid)
{
    int key_length = suite == CSTYPE_AES128_GCM ? 16 : 32;
    csi_val_t value = allocate(parmid == CSI_PARM_BEK ? key_length : IV_LENGTH);
    value.len = RAND_bytes(value.contents, value.len) == 1 ? value.len : 0;
    return value;
}

int csi_keywrap(int wrap, csi_val_t kek, csi_val_t input, csi_val_t *output)
{
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    const EVP_CIPHER *mode = kek.len == 16 ? EVP_aes_128_wrap() : EVP_aes_256_wrap();
    *output = allocate(input.len + WRAP_OVERHEAD);
    int done = EVP_CipherInit_ex(cipher, mode, NULL, kek.contents, NULL, wrap) == 1 &&
               EVP_CipherUpdate(cipher, output->contents, &output->len, input.contents, input.len) == 1;
    EVP_CIPHER_CTX_free(cipher);
    return done ? 1 : ERROR;
}

uint8_t *csi_ctx_init(csi_csid_t suite, csi_val_t key_info, csi_svcid_t svc)
{
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    const EVP_CIPHER *mode = suite == CSTYPE_AES128_GCM ? EVP_aes_128_gcm() : EVP_aes_256_gcm();
    int done = key_info.len == EVP_CIPHER_key_length(mode) &&
               EVP_CipherInit_ex(cipher, mode, NULL, key_info.contents, NULL, svc == CSI_SVC_ENCRYPT);
    return done ? (uint8_t *)cipher : NULL;
}

uint8_t csi_ctx_free(csi_csid_t suite, void *context)
{
    (void)suite;
    EVP_CIPHER_CTX_free(context);
    return 1;
}

int8_t csi_crypt_start(csi_csid_t suite, void *context, csi_cipherparms_t parms)
{
    int length = 0;
    (void)suite;
    int done = parms.iv.len == IV_LENGTH &&
               EVP_CipherInit_ex(context, NULL, NULL, NULL, parms.iv.contents, -1) == 1 &&
               EVP_CipherUpdate(context, NULL, &length, parms.aad.contents, parms.aad.len) == 1;
    return done ? 1 : ERROR;
}

csi_val_t csi_crypt_update(csi_csid_t suite, void *context, csi_svcid_t svc, csi_val_t data)
{
    csi_val_t output = allocate(data.len);
    (void)suite;
    (void)svc;
    int done = EVP_CipherUpdate(context, output.contents, &output.len, data.contents, data.len);
    return done == 1 ? output : (csi_val_t){0};
}

int8_t csi_crypt_finish(csi_csid_t suite, void *context, csi_svcid_t svc, csi_cipherparms_t *parms)
{
    uint8_t rest[TAG_LENGTH];
    int length = 0;
    int done = 0;
    (void)suite;
    if (svc == CSI_SVC_ENCRYPT) {
        parms->icv = allocate(TAG_LENGTH);
        done = EVP_CipherFinal_ex(context, rest, &length) == 1 &&
               EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_GET_TAG, TAG_LENGTH, parms->icv.contents);
    } else {
        done = parms->icv.len == TAG_LENGTH &&
               EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_TAG, TAG_LENGTH, parms->icv.contents) &&
               EVP_CipherFinal_ex(context, rest, &length) == 1;
    }
    return done ? 1 : ERROR;
}
