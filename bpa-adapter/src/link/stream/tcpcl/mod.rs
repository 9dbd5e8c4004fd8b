//! An established session of TCPCLv4 (RFC 9174 sections 5 and 6).

mod contact;
mod message;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub(super) use self::contact::{check_terms, contact};
use self::message::{
    END, Extensions, Fault, Message, REPLY, START, refusal, rejection, termination,
};
use super::MAX_TRANSFER;
use super::handover::{Ending, Verdict};
use super::pump::{Cause, Protocol};
use super::transfers::{BATCH, Output, Transfers, count};
use crate::status::SessionState;

/// Nothing is read while this many answers wait to be written.
const MAX_ANSWERS: usize = 8192;

/// The transfer that is coming in.
struct Incoming {
    id: u64,
    total: Option<u64>,
    /// Why it is refused, if it is. Its data is then skipped.
    refusal: Option<u8>,
}

/// The segment whose data is being read.
struct Segment {
    flags: u8,
    left: usize,
    is_skipped: bool,
}

pub(super) struct Tcpcl {
    keepalive: Option<Duration>,
    segment_len: usize,
    incoming: Option<Incoming>,
    segment: Option<Segment>,
    /// What we have to say, in the order of what caused it. The last acknowledgement of a transfer
    /// waits here for the agent's verdict, and holds up those behind it.
    answers: VecDeque<(Message, Option<Verdict>)>,
    has_sent_term: bool,
    /// The reason in the peer's SESS_TERM, and whether that was a reply.
    peer_term: Option<(u8, bool)>,
}

impl Tcpcl {
    pub(super) fn new(keepalive: u16, segment_mru: u64) -> Self {
        Self {
            keepalive: (keepalive > 0).then(|| Duration::from_secs(keepalive.into())),
            segment_len: segment_mru.min(BATCH as u64) as usize,
            incoming: None,
            segment: None,
            answers: VecDeque::new(),
            has_sent_term: false,
            peer_term: None,
        }
    }

    fn say(&mut self, message: Message) {
        self.answers.push_back((message, None));
    }

    fn reject(&mut self, reason: u8, kind: u8) {
        self.say(Message::Reject { reason, kind });
    }

    /// `kind` is the message's first byte.
    fn handle(
        &mut self,
        kind: u8,
        message: Message,
        transfers: &mut Transfers,
    ) -> Result<(), String> {
        let position = |id| transfers.outgoing.binary_search_by_key(&id, |it| it.id);
        match message {
            Message::Segment { len, .. } if len > MAX_TRANSFER as u64 => {
                self.reject(rejection::UNSUPPORTED, kind);
                return Err(format!(
                    "it sent a segment of {len} bytes, past the limit of {MAX_TRANSFER}"
                ));
            }
            Message::Segment {
                flags,
                id,
                extensions,
                len,
            } => {
                if flags & START != 0 {
                    self.begin_transfer(id, extensions, transfers);
                }
                let is_known = self.incoming.as_ref().is_some_and(|it| it.id == id);
                if !is_known {
                    self.reject(rejection::UNEXPECTED, kind);
                }
                let is_skipped = !is_known || self.refuses(flags, len, transfers);
                self.segment = Some(Segment {
                    flags,
                    left: len as usize,
                    is_skipped,
                });
            }
            Message::Ack { id, .. } | Message::Refuse { id, .. } if id >= transfers.next_id => {
                self.reject(rejection::UNEXPECTED, kind);
            }
            Message::Ack { id, len, .. } => {
                let Ok(index) = position(id) else {
                    return Ok(());
                };
                let (transfer, len) = (&transfers.outgoing[index], usize::try_from(len));
                let Some(len) = len.ok().filter(|len| *len <= transfer.sent) else {
                    self.reject(rejection::UNEXPECTED, kind);
                    return Err("it acknowledged more than was sent".into());
                };
                transfer.handover.progress.store(len, Ordering::Relaxed);
                if len == transfer.handover.bundle.len() {
                    transfers.settle(index, Ending::Done);
                }
            }
            Message::Refuse { reason, id } => {
                let ending = match reason {
                    refusal::COMPLETED => Ending::Done,
                    refusal::NOT_ACCEPTABLE | refusal::EXTENSION_FAILURE => Ending::Unacceptable,
                    refusal::SESSION_TERMINATING => Ending::Cut,
                    _ => Ending::Postponed,
                };
                // Each segment that crossed the first refusal gets one of its own.
                if let Ok(index) = position(id) {
                    transfers.settle(index, ending);
                }
            }
            Message::Keepalive => {}
            Message::Term { flags, reason } => {
                self.peer_term.get_or_insert((reason, self.has_sent_term));
                self.terminate(flags | REPLY, reason, transfers);
            }
            Message::Reject { reason, kind } => {
                return Err(format!(
                    "it rejected a message of type {kind}, for reason {reason}"
                ));
            }
            Message::Init(_) => self.reject(rejection::UNEXPECTED, kind),
        }
        Ok(())
    }

    fn begin_transfer(&mut self, id: u64, extensions: Extensions, transfers: &mut Transfers) {
        // The sender has given up a transfer that it has not finished.
        transfers.take_incoming();
        let refusal = match extensions {
            _ if self.has_sent_term => Some(refusal::SESSION_TERMINATING),
            Extensions { has_failed, .. } if has_failed => Some(refusal::EXTENSION_FAILURE),
            _ => None,
        };
        let total = extensions.total;
        self.incoming = Some(Incoming { id, total, refusal });
    }

    /// Refuses the next segment of the incoming transfer if there is a reason to, and says so.
    fn refuses(&mut self, flags: u8, len: u64, transfers: &mut Transfers) -> bool {
        let Some(incoming) = &mut self.incoming else {
            return true;
        };
        let so_far = transfers.gathered() as u64 + len;
        let is_wrong = match incoming.total {
            Some(total) if flags & END != 0 => so_far != total,
            Some(total) => so_far > total,
            None => false,
        };
        let is_new = flags & START != 0 || incoming.refusal.is_none();
        if is_wrong || incoming.total.unwrap_or(so_far) > MAX_TRANSFER as u64 {
            incoming.refusal.get_or_insert(refusal::NOT_ACCEPTABLE);
        }
        let (Some(reason), id) = (incoming.refusal, incoming.id) else {
            return false;
        };
        if is_new {
            note_refusal(reason, transfers);
        }
        transfers.take_incoming();
        self.say(Message::Refuse { reason, id });
        true
    }

    /// Acknowledges a segment whose data has all come.
    fn finish_segment(&mut self, flags: u8, transfers: &mut Transfers) {
        let Some(id) = self.incoming.as_ref().map(|it| it.id) else {
            return;
        };
        let len = transfers.gathered() as u64;
        let verdict = (flags & END != 0).then(Verdict::default);
        if verdict.is_some() {
            self.incoming = None;
            transfers.deliver(verdict.clone());
        }
        let ack = Message::Ack { flags, id, len };
        self.answers.push_back((ack, verdict));
    }

    fn terminate(&mut self, flags: u8, reason: u8, transfers: &Transfers) {
        if !std::mem::replace(&mut self.has_sent_term, true) {
            self.say(Message::Term { flags, reason });
            transfers.session.leave(SessionState::Ending);
        }
    }

    fn write_answers(&mut self, output: &mut Output, transfers: &Transfers) {
        let is_ready = |(_, verdict): &mut (Message, Option<Verdict>)| {
            verdict.as_ref().is_none_or(|it| it.get().is_some())
        };
        while let Some((message, verdict)) = self.answers.pop_front_if(is_ready) {
            match (message, verdict.and_then(|it| it.get().copied())) {
                (Message::Ack { id, .. }, Some(false)) => {
                    let reason = refusal::NO_RESOURCES;
                    note_refusal(reason, transfers);
                    Message::Refuse { reason, id }.write(&mut output.head);
                }
                (message, _) => message.write(&mut output.head),
            }
        }
    }
}

fn note_refusal(reason: u8, transfers: &Transfers) {
    count(&transfers.streams.totals.transfers_refused);
    let why = match reason {
        refusal::NO_RESOURCES => "there is no room for it at present, so its sender keeps it",
        refusal::NOT_ACCEPTABLE => "it is larger than 65 MiB, or not of the length that it states",
        refusal::EXTENSION_FAILURE => "it has an extension item that this node cannot process",
        _ => return,
    };
    let address = transfers.session.address();
    tracing::warn!(
        reason = "transfer_refused",
        "refused a bundle from {address}: {why}"
    );
}

impl Protocol for Tcpcl {
    fn read(&mut self, input: &[u8], transfers: &mut Transfers) -> Result<usize, String> {
        let mut rest = input;
        loop {
            if let Some(segment) = &mut self.segment {
                let data;
                (data, rest) = rest.split_at(segment.left.min(rest.len()));
                if !segment.is_skipped {
                    transfers.gather(data, segment.left);
                }
                segment.left -= data.len();
                match self.segment.take_if(|it| it.left == 0) {
                    Some(it) if it.is_skipped => {}
                    Some(it) => self.finish_segment(it.flags, transfers),
                    None => break,
                }
            }
            let Some(&kind) = rest.first() else { break };
            match Message::parse(rest) {
                Ok((message, len)) => {
                    rest = &rest[len..];
                    self.handle(kind, message, transfers)?;
                }
                Err(Fault::Incomplete) => break,
                Err(Fault::Unknown) => {
                    self.reject(rejection::UNKNOWN, kind);
                    // Section 5.1.2 has the connection closed without SESS_TERM.
                    self.has_sent_term = true;
                    return Err(format!("it sent a message of the unknown type {kind}"));
                }
                Err(Fault::TooLong) => {
                    self.reject(rejection::UNSUPPORTED, kind);
                    return Err("it sent more than 32 KiB of extension items".into());
                }
            }
        }
        Ok(input.len() - rest.len())
    }

    fn write(&mut self, output: &mut Output, transfers: &mut Transfers) -> Result<(), String> {
        self.write_answers(output, transfers);
        while output.has_room()
            && let Some(transfer) = transfers.unfinished()?
        {
            let (bundle, start) = (&transfer.handover.bundle, transfer.sent);
            transfer.sent = bundle.len().min(start + self.segment_len);
            let (is_first, is_last) = (start == 0, transfer.sent == bundle.len());
            let segment = Message::Segment {
                flags: if is_first { START } else { 0 } | if is_last { END } else { 0 },
                id: transfer.id,
                extensions: Extensions {
                    total: (!is_last).then_some(bundle.len() as u64),
                    has_failed: false,
                },
                len: (transfer.sent - start) as u64,
            };
            segment.write(&mut output.head);
            output.push(bundle, start..transfer.sent);
        }
        Ok(())
    }

    fn end(&mut self, cause: Cause, transfers: &mut Transfers) {
        let reason = match cause {
            Cause::Unspecified => termination::UNKNOWN,
            Cause::Idle => termination::IDLE_TIMEOUT,
            Cause::Unacceptable => termination::CONTACT_FAILURE,
            Cause::Exhausted => termination::RESOURCE_EXHAUSTION,
        };
        self.terminate(0, reason, transfers);
        transfers.session.leave(SessionState::Ending);
    }

    fn ended(&self, transfers: &Transfers) -> Option<String> {
        let is_receiving = (self.incoming.as_ref()).is_some_and(|it| it.refusal.is_none());
        let is_quiet = !is_receiving && self.answers.is_empty() && transfers.outgoing.is_empty();
        Some(match self.peer_term.filter(|_| is_quiet)? {
            (_, true) => "this node ended it".into(),
            (reason, false) => termination::describe(reason),
        })
    }

    fn farewell(&mut self, output: &mut Output) {
        // Acknowledgements keep their order, so none follows one that has to be left out.
        let mut is_in_order = true;
        for (message, verdict) in self.answers.drain(..) {
            is_in_order &= verdict.is_none_or(|it| it.get() == Some(&true));
            if is_in_order || matches!(message, Message::Term { .. } | Message::Reject { .. }) {
                message.write(&mut output.head);
            }
        }
    }

    fn wants_input(&self) -> bool {
        self.answers.len() < MAX_ANSWERS
    }

    fn keepalive(&self) -> Option<Duration> {
        self.keepalive
    }

    fn write_keepalive(&self, output: &mut Output) {
        Message::Keepalive.write(&mut output.head);
    }
}
