//! Hardy's own storage fails under SAFE.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bp_safe_adapter::{MemoryStore, Options};
use bp_safe_bpsec::Algorithm;
use hardy_bpa::bpa::Bpa;
use hardy_bpa::storage::{BundleMemStorage, BundleStorage, RecoveryResponse, Result};
use hardy_bpa::stream::Sender;
use hardy_bpa::{Bytes, async_trait};

use crate::net::Net;
use crate::station::{A, B, SECRET, Station, configs, end_to_end};

struct FailsOnce {
    storage: BundleMemStorage,
    has_failed: AtomicBool,
}

#[async_trait]
impl BundleStorage for FailsOnce {
    async fn recover(&self, stream: &dyn Sender<RecoveryResponse>) -> Result<()> {
        self.storage.recover(stream).await
    }

    async fn load(&self, name: &str) -> Result<Option<Bytes>> {
        self.storage.load(name).await
    }

    async fn save(&self, data: Bytes) -> Result<Arc<str>> {
        match self.has_failed.swap(true, Ordering::Relaxed) {
            true => self.storage.save(data).await,
            false => Err("the folder has gone".into()),
        }
    }

    async fn replace(&self, name: &str, data: Bytes) -> Result<()> {
        self.storage.replace(name, data).await
    }

    async fn delete(&self, name: &str) -> Result<()> {
        self.storage.delete(name).await
    }
}

#[tokio::test]
async fn a_pdu_that_hardy_fails_to_store_is_sent_again() {
    let [first, second] = configs(A, B, &[end_to_end(Algorithm::BcbAes256Gcm)]);
    let storage = Arc::new(FailsOnce {
        storage: BundleMemStorage::new(&Default::default()),
        has_failed: AtomicBool::new(false),
    });
    let net = Net::default();
    let builder = Bpa::builder().bundle_storage(storage.clone());
    let a = Station::start_with(&net, builder, first, MemoryStore::new(), Options::default()).await;
    let b = Station::start(&net, second).await;
    net.link(A, B).await;
    net.link(B, A).await;
    a.deliver(&b, SECRET).await;
    assert!(storage.has_failed.load(Ordering::Relaxed));
}
