// What the provider needs of the key store.
#ifndef BPSAFE_BSL_KEY_STORE_H
#define BPSAFE_BSL_KEY_STORE_H

#include <bpsafe.h>

// The id under which BSL finds the offered key.
#define BPSAFE_BSL_KEY_ID "bpsafe"

// Lets BSL find `key` on this thread, until the next call. NULL offers none.
void bpsafe_bsl_offer(const bpsafe_key *key);

#endif
