//! Hardy's registration interface, which puts SAFE between the agent and each CLA.

use std::sync::Arc;

use hardy_bpa::async_trait;
use hardy_bpa::bpa::BpaRegistration;
use hardy_bpa::cla::{self, Cla};
use hardy_bpa::policy::EgressPolicy;
use hardy_bpa::routing::{self, RoutingAgent};
use hardy_bpa::services::{self, Application, Service};
use hardy_bpv7::eid::{self, Eid, NodeId};

use super::cla::{Marking, Wrapper};
use super::{Agent, NAME};

#[async_trait]
impl BpaRegistration for Agent {
    /// Hardy knows the CLA as `bp-safe/NAME`.
    async fn register_cla(
        &self,
        name: String,
        cla: Arc<dyn Cla>,
        policy: Option<Arc<dyn EgressPolicy>>,
    ) -> cla::Result<Vec<NodeId>> {
        let cla = Arc::new(Wrapper::new(cla, &self.bridge));
        let policy = Arc::new(Marking::new(policy));
        self.bpa
            .register_cla(format!("{NAME}/{name}"), cla, Some(policy))
            .await
    }

    async fn register_service(
        &self,
        service_id: eid::Service,
        service: Arc<dyn Service>,
    ) -> services::Result<Eid> {
        self.bpa.register_service(service_id, service).await
    }

    async fn register_application(
        &self,
        service_id: eid::Service,
        application: Arc<dyn Application>,
    ) -> services::Result<Eid> {
        self.bpa.register_application(service_id, application).await
    }

    async fn register_dynamic_service(&self, service: Arc<dyn Service>) -> services::Result<Eid> {
        self.bpa.register_dynamic_service(service).await
    }

    async fn register_dynamic_application(
        &self,
        application: Arc<dyn Application>,
    ) -> services::Result<Eid> {
        self.bpa.register_dynamic_application(application).await
    }

    async fn register_routing_agent(
        &self,
        name: String,
        agent: Arc<dyn RoutingAgent>,
    ) -> routing::Result<Vec<NodeId>> {
        self.bpa.register_routing_agent(name, agent).await
    }
}
