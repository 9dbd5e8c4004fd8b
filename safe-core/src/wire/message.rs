//! SAFE messages (draft §4.2) and their maps of data items.

use std::ops::Range;

use bp_safe_cbor::{WriteCbor, Writer};
use minicbor::Decoder;

use super::cbor::{read_alternatives, read_entries, read_raw};
use super::fault::{Fault, printable};
use super::step::{ActivityKind, Step};

/// The label of the error codes, and the private-use label of their explanation.
const ERROR: i16 = 0;
const REASON: i16 = -2;

/// An activity's number among those that one side started. Every IA is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ActivityIndex(pub(crate) u64);

impl Default for ActivityIndex {
    fn default() -> Self {
        Self(1)
    }
}

/// A message whose identity has been decoded.
#[derive(Debug)]
pub(crate) struct Message<'a> {
    /// The activity's number among those of its initiator.
    pub(crate) index: ActivityIndex,
    /// The step: even from the activity's initiator, odd from its responder.
    pub(crate) step: u16,
    /// Its length in bytes.
    pub(crate) len: usize,
    /// `None` in the acknowledgement that ends an activity.
    pub(crate) body: Option<Body<'a>>,
}

/// The type and data of a message. A fault in the data is kept, to be answered with an error.
#[derive(Debug)]
pub(crate) struct Body<'a> {
    /// The activity's type.
    pub(crate) kind: ActivityKind,
    /// The data map, or what is wrong with it.
    pub(crate) items: Result<Items<'a>, Fault>,
}

impl<'a> Message<'a> {
    /// `None` if the message cannot be attributed to an activity, and so cannot be answered.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let d = &mut Decoder::new(bytes);
        let index = ActivityIndex(d.u64().ok().filter(|index| *index != 0)?);
        // The last step number could not be acknowledged.
        let step = d.u16().ok().filter(|step| *step != u16::MAX)?;
        let body = (d.position() < bytes.len()).then(|| match d.i16() {
            Ok(code) => Body {
                kind: ActivityKind::from_code(code),
                items: Items::parse(d),
            },
            Err(_) => Body {
                kind: ActivityKind::Other(i16::MIN),
                items: Err(Fault::value("the activity type is not an int16")),
            },
        });
        let len = bytes.len();
        Some(Self {
            index,
            step,
            len,
            body,
        })
    }

    /// The error that the sender reports, if this is an error step.
    pub(crate) fn error(&self) -> Option<Fault> {
        self.body.as_ref()?.items.as_ref().ok()?.error()
    }

    pub(crate) fn summary(&self) -> Step {
        Step {
            kind: self.body.as_ref().map(|body| body.kind),
            index: self.index.0,
            step: self.step,
            error: self.error().is_some(),
        }
    }
}

/// A data map as received: labels in any order, values still encoded.
#[derive(Debug)]
pub(crate) struct Items<'a>(Vec<(i16, &'a [u8])>);

impl<'a> Items<'a> {
    /// Reads a map that fills the rest of the decoder's input.
    pub(crate) fn parse(d: &mut Decoder<'a>) -> Result<Self, Fault> {
        let mut has_bad_label = false;
        let entry = |d: &mut Decoder<'a>| {
            let label = Decoder::new(read_raw(d)?).i16();
            has_bad_label |= label.is_err();
            Some((label.unwrap_or_default(), read_raw(d)?))
        };
        let mut items = d
            .map()
            .ok()
            .and_then(|len| read_entries(d, len, entry))
            .filter(|_| d.position() == d.input().len())
            .ok_or_else(|| Fault::value("the data is not one map of at most 256 items"))?;
        if has_bad_label {
            return Err(Fault::new(Fault::BAD_LABEL, "a label is not an int16"));
        }
        items.sort_unstable_by_key(|(label, _)| *label);
        match items.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(Fault::new(
                Fault::BAD_LABEL,
                format_args!("label {} is repeated", pair[0].0),
            )),
            None => Ok(Self(items)),
        }
    }

    /// Refuses well-known labels above `last`. Private-use labels are never refused.
    pub(crate) fn labels_up_to(&self, last: i16) -> Result<(), Fault> {
        match self.labels().find(|label| *label > last) {
            Some(label) => Err(Fault::new(
                Fault::UNKNOWN_LABEL,
                format_args!("label {label} is unknown"),
            )),
            None => Ok(()),
        }
    }

    pub(crate) fn labels(&self) -> impl Iterator<Item = i16> {
        self.0.iter().map(|(label, _)| *label)
    }

    pub(crate) fn get(&self, label: i16) -> Option<Decoder<'a>> {
        let (_, value) = self.0.iter().find(|(held, _)| *held == label)?;
        Some(Decoder::new(value))
    }

    pub(crate) fn optional<T>(
        &self,
        item: Item,
        read: impl FnOnce(&mut Decoder<'a>) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        let read = |mut d| read(&mut d).ok_or_else(|| item.fault("is invalid"));
        self.get(item.0).map(read).transpose()
    }

    pub(crate) fn required<T>(
        &self,
        item: Item,
        read: impl FnOnce(&mut Decoder<'a>) -> Option<T>,
    ) -> Result<T, Fault> {
        self.optional(item, read)?
            .ok_or_else(|| item.fault("is missing"))
    }

    /// Label 0 makes a step an error even if its value is garbled: errors are never refused.
    fn error(&self) -> Option<Fault> {
        let codes = read_alternatives(&mut self.get(ERROR)?, |d| d.i16().ok());
        let reason = self.get(REASON).and_then(|mut d| d.str().ok());
        Some(Fault {
            code: codes
                .and_then(|codes| codes.first().copied())
                .unwrap_or(Fault::BAD_VALUE),
            reason: reason.map_or_else(|| "no reason given".to_owned(), printable),
        })
    }
}

/// A data item's label, and its name in the draft.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Item(pub(crate) i16, pub(crate) &'static str);

impl Item {
    pub(crate) fn fault(self, problem: &str) -> Fault {
        Fault::value(format_args!("{} (label {}) {problem}", self.1, self.0))
    }
}

/// A data map to send.
#[derive(Default)]
pub(crate) struct Data {
    /// Each label, and where its value is in `values`.
    items: Vec<(i16, Range<usize>)>,
    /// The encoded values, one after another.
    values: Writer,
    /// Labels that go first, in this order. The rest are sorted deterministically.
    pub(crate) leading: &'static [i16],
}

impl Data {
    /// Room for the items of an SC, the largest that is usual.
    pub(crate) fn for_sc() -> Self {
        Self {
            items: Vec::with_capacity(10),
            values: Writer::with_capacity(128),
            leading: &[],
        }
    }

    pub(crate) fn error(fault: &Fault) -> Self {
        let mut data = Self::default();
        data.put(Item(ERROR, "ETE"), |w| w.array(1).int(fault.code.into()));
        data.put(Item(REASON, "reason"), |w| w.text(&fault.reason));
        data
    }

    pub(crate) fn is_error(&self) -> bool {
        self.items.iter().any(|(label, _)| *label == ERROR)
    }

    pub(crate) fn put(&mut self, item: Item, write: impl FnOnce(&mut Writer) -> &mut Writer) {
        let start = self.values.as_bytes().len();
        let end = write(&mut self.values).as_bytes().len();
        self.items.push((item.0, start..end));
    }

    pub(crate) fn write<'w>(&self, w: &'w mut Writer) -> &'w mut Writer {
        let mut items = self.items.clone();
        items.sort_unstable_by_key(|(label, _)| {
            let rank = self.leading.iter().position(|leading| leading == label);
            (rank.unwrap_or(usize::MAX), *label < 0, label.unsigned_abs())
        });
        w.map(items.len());
        for (label, value) in items {
            w.int(label.into()).raw(&self.values.as_bytes()[value]);
        }
        w
    }

    /// The whole message.
    pub(crate) fn encode(&self, index: ActivityIndex, step: u16, kind: ActivityKind) -> Vec<u8> {
        let w = &mut Writer::with_capacity(self.values.as_bytes().len() + self.items.len() + 16);
        self.write(w.uint(index.0).uint(step.into()).int(kind.code().into()))
            .finish()
    }
}

/// The message that ends an activity.
pub(crate) fn acknowledgement(index: ActivityIndex, step: u16) -> Vec<u8> {
    Writer::default().uint(index.0).uint(step.into()).finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault_of(map: &[u8]) -> Option<i16> {
        let bytes = [&[1, 0, 1], map].concat();
        let items = Message::parse(&bytes).unwrap().body.unwrap().items;
        items
            .and_then(|items| items.labels_up_to(3))
            .err()
            .map(|fault| fault.code)
    }

    #[test]
    fn labels_are_judged_by_kind() {
        assert_eq!(fault_of(&[0xa2, 3, 0, 1, 0]), None);
        assert_eq!(fault_of(&[0xbf, 1, 0, 0x38, 99, 0x80, 0xff]), None);
        assert_eq!(fault_of(&[0xa2, 1, 0, 0x18, 1, 0]), Some(1));
        assert_eq!(fault_of(&[0xa1, 0x19, 0x80, 0, 0]), Some(1));
        assert_eq!(fault_of(&[0xa1, 0x61, b'a', 0]), Some(1));
        assert_eq!(fault_of(&[0xa1, 4, 0]), Some(2));
        assert_eq!(fault_of(&[0xa0, 0]), Some(3));
        assert_eq!(
            fault_of(&[0xbb, 255, 255, 255, 255, 255, 255, 255, 255]),
            Some(3)
        );
    }

    #[test]
    fn maps_are_sent_in_deterministic_order() {
        let mut data = Data::default();
        for label in [-2, 9, -1, 24, 1] {
            data.put(Item(label, ""), |w| w.uint(0));
        }
        assert_eq!(
            data.encode(ActivityIndex(1), 0, ActivityKind::Sc),
            [1, 0, 2, 0xa5, 1, 0, 9, 0, 0x18, 24, 0, 0x20, 0, 0x21, 0]
        );
    }
}
