//! All that a host of the bare engine has to do.

use std::convert::Infallible;
use std::error::Error;
use std::iter;
use std::time::Instant;

use bp_safe_adapter::{Clock, os_rng};
use bp_safe_bpsec::DataPlane;
use bp_safe_core::{Config, Engine, Event, Now, Transmit};

pub(crate) struct Host {
    pub(crate) engine: Engine,
    pub(crate) plane: DataPlane,
    boot: Instant,
}

impl Host {
    pub(crate) fn new(config: Config) -> Result<Self, Box<dyn Error>> {
        let plane = DataPlane::new(config.node.clone());
        plane.set_policies(config.policies());
        let boot = Instant::now();
        let engine = Engine::new(
            config,
            os_rng(),
            Now::new(boot.elapsed(), Clock::System.read()),
        )?;
        Ok(Self {
            engine,
            plane,
            boot,
        })
    }

    pub(crate) fn now(&self) -> Now {
        Now::new(self.boot.elapsed(), Clock::System.read())
    }

    /// Returns the PDUs to send. Call it after any input, and at `engine.poll_timeout()`.
    pub(crate) fn turn(&mut self) -> Result<Vec<Transmit>, Box<dyn Error>> {
        let now = self.now();
        for feedback in self.plane.take_feedback() {
            self.engine.handle_feedback(now, feedback);
        }
        self.engine.handle_timeout(now);
        // To keep its SAs across a restart, a host stores these writes before it returns `Ok`.
        self.engine.commit(now, |_writes| Ok::<_, Infallible>(()))?;
        while let Some(event) = self.engine.poll() {
            match event {
                Event::Install(sa) => self.plane.install(*sa)?,
                Event::Retire(sai) => self.plane.retire(&sai),
                _ => {}
            }
        }
        Ok(iter::from_fn(|| self.engine.poll_transmit()).collect())
    }
}
