// Feeds NASA's BPSec Library (BSL) with policies and keys from libbpsafe.
#ifndef BPSAFE_BSL_H
#define BPSAFE_BSL_H

#include <bpsafe.h>
#include <bsl/BPSecLib_Public.h>
#include <bsl/crypto/KeyStore.h>
#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

// The key store, for `BSL_KeyStore_Init`. It has only SAFE's keys, each only while BSL uses it.
BSL_KeyStore_Descriptors_t bpsafe_bsl_key_store(void);

// Registers with `bsl` a policy provider under `id`, and the security contexts 1 and 2, in place of
// any that it has. Returns 0, or one of BSL's error codes.
//
// The caller keeps `node`, which must stay open until `BSL_API_DeinitLib`. Any number of BSL
// instances, on any threads, may share one node.
int bpsafe_bsl_register(BSL_LibCtx_t *bsl, uint64_t id, bpsafe_node *node);

// Whether the bundle for which `BSL_API_QuerySecurity` made `actions` waits for keys. If so, the
// agent can keep it in place of applying the actions, and query again at each BPSAFE_EVENT_KEYS.
// Applying them deletes the bundle.
bool bpsafe_bsl_must_wait(const BSL_SecurityActionSet_t *actions);

#ifdef __cplusplus
}
#endif

#endif
