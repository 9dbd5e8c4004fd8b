//! The last steps of Initial Authentication, which run after the primary SA has been made.

use bp_safe_edhoc::AwaitingMessage4;

use crate::context::BuiltPdu;
use crate::digest::Digest;
use crate::time::{Limiter, Timer};
use crate::wire::message::ActivityIndex;

/// What is left of the IA.
#[derive(Debug)]
pub(crate) enum Handshake {
    /// Our message_3 or message_4 is being built.
    Answering,
    AwaitingMessage4 {
        /// EDHOC's state.
        edhoc: Box<AwaitingMessage4>,
        /// Tells a copy of message_2, which looks like a message_4, from a forgery.
        message_2: Option<Digest>,
        /// The PDU to send, and to send again.
        message_3: BuiltPdu,
        /// `None` once a confidential PDU has shown that message_3 arrived.
        timer: Option<Timer>,
        /// Which of our identities is in it.
        presented: Presented,
    },
    /// A duplicate of message_4 is a duplicate of each answer in it.
    ReceivedMessage4 {
        /// Recognises the duplicate.
        message_4: Digest,
        /// The activities that message_4 answered.
        answered: Vec<ActivityIndex>,
    },
    /// A duplicate of message_3 is answered with the same message_4.
    SentMessage4 {
        /// Recognises the duplicate.
        message_3: Digest,
        /// The PDU to send again.
        message_4: BuiltPdu,
        /// Limits how often that is.
        limiter: Limiter,
    },
    Over,
}

/// The identity that we presented in a handshake that has not completed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Presented {
    /// How many identities had been refused before.
    pub(crate) refusals: u32,
    /// The number of retransmissions when an EDHOC error first arrived.
    pub(crate) refused_at: Option<u32>,
}
