//! The identity of a step: its activity's type and index, and its number.

use std::fmt;

use bp_safe_edhoc::Role;

/// The activity types of the draft's Table 22.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ActivityKind {
    /// Initial Authentication.
    Ia,
    /// Capability Indication.
    Ci,
    /// SA Creation.
    Sc,
    /// SA Rekey.
    Sr,
    /// SA Teardown.
    St,
    /// Event Notification.
    En,
    /// A type that this implementation does not know.
    Other(i16),
}

impl ActivityKind {
    pub(crate) fn from_code(code: i16) -> Self {
        match code {
            0 => Self::Ia,
            1 => Self::Ci,
            2 => Self::Sc,
            3 => Self::Sr,
            4 => Self::St,
            5 => Self::En,
            other => Self::Other(other),
        }
    }

    pub(crate) fn code(self) -> i16 {
        match self {
            Self::Ia => 0,
            Self::Ci => 1,
            Self::Sc => 2,
            Self::Sr => 3,
            Self::St => 4,
            Self::En => 5,
            Self::Other(code) => code,
        }
    }
}

impl fmt::Display for ActivityKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ia => "IA",
            Self::Ci => "CI",
            Self::Sc => "SC",
            Self::Sr => "SR",
            Self::St => "ST",
            Self::En => "EN",
            Self::Other(code) => return write!(f, "type {code}"),
        })
    }
}

/// One step of one activity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// The activity's type; unknown for a late acknowledgement, which does not name one.
    pub kind: Option<ActivityKind>,
    /// The activity's index among those of its initiator.
    pub index: u64,
    /// The step number: even from the activity's initiator, odd from its responder.
    pub step: u16,
    /// The step reports an error.
    pub error: bool,
}

impl Step {
    /// A step that reports no error.
    pub(crate) fn new(kind: Option<ActivityKind>, index: u64, step: u16) -> Self {
        Self {
            kind,
            index,
            step,
            error: false,
        }
    }

    /// A keepalive repeats the identity of its sender's last step of IA.
    pub(crate) fn keepalive(sender: Role) -> Self {
        Self::new(None, 0, if sender == Role::Initiator { 2 } else { 3 })
    }

    pub(crate) fn ia(step: u16) -> Self {
        Self::new(Some(ActivityKind::Ia), 0, step)
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Some(ActivityKind::Ia) => f.write_str("IA")?,
            Some(kind) => write!(f, "{kind}#{}", self.index)?,
            None if self.index == 0 => return f.write_str("keepalive"),
            None => write!(f, "ack#{}", self.index)?,
        }
        let error = if self.error { " (error)" } else { "" };
        write!(f, " step {}{error}", self.step)
    }
}

/// The steps in one PDU, in wire order. Displays as `IA step 2, SC#1 step 0, CI#1 step 1`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The steps.
    pub steps: Vec<Step>,
}

impl Summary {
    pub(crate) fn of(step: Step) -> Self {
        Self { steps: vec![step] }
    }

    /// An EDHOC error in place of step `step` of IA.
    pub(crate) fn of_error(step: u16) -> Self {
        let mut step = Step::ia(step);
        step.error = true;
        Self::of(step)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        for (position, step) in self.steps.iter().take(SHOWN).enumerate() {
            write!(f, "{}{step}", if position == 0 { "" } else { ", " })?;
        }
        match self.steps.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}
