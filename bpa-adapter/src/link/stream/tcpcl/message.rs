//! The messages of TCPCLv4 (RFC 9174 sections 4.5 to 6.1).

const XFER_SEGMENT: u8 = 1;
const XFER_ACK: u8 = 2;
const XFER_REFUSE: u8 = 3;
const KEEPALIVE: u8 = 4;
const SESS_TERM: u8 = 5;
const MSG_REJECT: u8 = 6;
const SESS_INIT: u8 = 7;

/// The flags of a segment, of SESS_TERM, and of an extension item.
pub(super) const END: u8 = 1;
pub(super) const START: u8 = 2;
pub(super) const REPLY: u8 = 1;
const CRITICAL: u8 = 1;

const TRANSFER_LENGTH: u64 = 1;

/// The most bytes of a node ID, and of a list of extension items.
const MAX_NODE_ID: u64 = 4096;
const MAX_EXTENSIONS: u64 = 32 << 10;

/// The reasons of XFER_REFUSE (table 6).
pub(super) mod refusal {
    pub(crate) const COMPLETED: u8 = 1;
    pub(crate) const NO_RESOURCES: u8 = 2;
    pub(crate) const NOT_ACCEPTABLE: u8 = 4;
    pub(crate) const EXTENSION_FAILURE: u8 = 5;
    pub(crate) const SESSION_TERMINATING: u8 = 6;
}

/// The reasons of MSG_REJECT (table 4).
pub(super) mod rejection {
    pub(crate) const UNKNOWN: u8 = 1;
    pub(crate) const UNSUPPORTED: u8 = 2;
    pub(crate) const UNEXPECTED: u8 = 3;
}

/// The reasons of SESS_TERM (table 9).
pub(super) mod termination {
    pub(crate) const UNKNOWN: u8 = 0;
    pub(crate) const IDLE_TIMEOUT: u8 = 1;
    pub(crate) const VERSION_MISMATCH: u8 = 2;
    pub(crate) const BUSY: u8 = 3;
    pub(crate) const CONTACT_FAILURE: u8 = 4;
    pub(crate) const RESOURCE_EXHAUSTION: u8 = 5;

    /// What it means that the peer has given `reason`.
    pub(crate) fn describe(reason: u8) -> String {
        let reason = match reason {
            IDLE_TIMEOUT => " (idle timeout)",
            VERSION_MISMATCH => " (version mismatch)",
            BUSY => " (busy)",
            CONTACT_FAILURE => " (contact failure); see its log, and compare the use of TLS",
            RESOURCE_EXHAUSTION => " (resource exhaustion)",
            _ => "",
        };
        format!("the other side ended it{reason}")
    }
}

/// What a list of extension items comes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Extensions {
    /// The Transfer Length Extension.
    pub(super) total: Option<u64>,
    /// The list is malformed, or has a critical item that we do not know.
    pub(super) has_failed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Init {
    pub(super) keepalive: u16,
    pub(super) segment_mru: u64,
    pub(super) transfer_mru: u64,
    pub(super) node: Vec<u8>,
    pub(super) extensions: Extensions,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    /// The header of a segment. `len` bytes of data follow it.
    Segment {
        flags: u8,
        id: u64,
        extensions: Extensions,
        len: u64,
    },
    Ack {
        flags: u8,
        id: u64,
        len: u64,
    },
    Refuse {
        reason: u8,
        id: u64,
    },
    Keepalive,
    Term {
        flags: u8,
        reason: u8,
    },
    Reject {
        reason: u8,
        kind: u8,
    },
    Init(Box<Init>),
}

/// Why no message could be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Incomplete,
    Unknown,
    TooLong,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8], Fault> {
        self.0.split_off(..len).ok_or(Fault::Incomplete)
    }

    fn number(&mut self, size: usize) -> Result<u64, Fault> {
        let bytes = self.bytes(size)?.iter();
        Ok(bytes.fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn byte(&mut self) -> Result<u8, Fault> {
        Ok(self.bytes(1)?[0])
    }

    /// At most `most` bytes, after their length in `size` bytes.
    fn counted(&mut self, size: usize, most: u64) -> Result<&'a [u8], Fault> {
        match self.number(size)? {
            len if len <= most => self.bytes(len as usize),
            _ => Err(Fault::TooLong),
        }
    }

    fn extensions(&mut self, is_of_transfer: bool) -> Result<Extensions, Fault> {
        let mut items = Self(self.counted(4, MAX_EXTENSIONS)?);
        let mut found = Extensions::default();
        while !items.0.is_empty() && !found.has_failed {
            let mut item = || Ok((items.byte()?, items.number(2)?, items.counted(2, u64::MAX)?));
            found.has_failed = match item() {
                Ok((_, TRANSFER_LENGTH, value)) if is_of_transfer => match value.try_into() {
                    Ok(total) => found.total.replace(u64::from_be_bytes(total)).is_some(),
                    Err(_) => true,
                },
                Ok((flags, ..)) => flags & CRITICAL != 0,
                Err::<_, Fault>(_) => true,
            };
        }
        Ok(found)
    }
}

impl Message {
    /// Reads the message that starts `input`, and says how long it is.
    pub(super) fn parse(input: &[u8]) -> Result<(Self, usize), Fault> {
        let mut reader = Reader(input);
        let message = match reader.byte()? {
            XFER_SEGMENT => {
                let flags = reader.byte()?;
                Self::Segment {
                    flags,
                    id: reader.number(8)?,
                    extensions: match flags & START {
                        0 => Extensions::default(),
                        _ => reader.extensions(true)?,
                    },
                    len: reader.number(8)?,
                }
            }
            XFER_ACK => Self::Ack {
                flags: reader.byte()?,
                id: reader.number(8)?,
                len: reader.number(8)?,
            },
            XFER_REFUSE => Self::Refuse {
                reason: reader.byte()?,
                id: reader.number(8)?,
            },
            KEEPALIVE => Self::Keepalive,
            SESS_TERM => Self::Term {
                flags: reader.byte()?,
                reason: reader.byte()?,
            },
            MSG_REJECT => Self::Reject {
                reason: reader.byte()?,
                kind: reader.byte()?,
            },
            SESS_INIT => Self::Init(Box::new(Init {
                keepalive: reader.number(2)? as u16,
                segment_mru: reader.number(8)?,
                transfer_mru: reader.number(8)?,
                node: reader.counted(2, MAX_NODE_ID)?.to_vec(),
                extensions: reader.extensions(false)?,
            })),
            _ => return Err(Fault::Unknown),
        };
        Ok((message, input.len() - reader.0.len()))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Segment {
                flags,
                id,
                extensions,
                len,
            } => {
                out.extend([XFER_SEGMENT, *flags]);
                out.extend(id.to_be_bytes());
                match extensions.total {
                    _ if flags & START == 0 => {}
                    None => out.extend([0; 4]),
                    // A list of 13 bytes, whose one item is not critical and has 8.
                    Some(total) => {
                        out.extend([0, 0, 0, 13, 0, 0, TRANSFER_LENGTH as u8, 0, 8]);
                        out.extend(total.to_be_bytes());
                    }
                }
                out.extend(len.to_be_bytes());
            }
            Self::Ack { flags, id, len } => {
                out.extend([XFER_ACK, *flags]);
                out.extend(id.to_be_bytes());
                out.extend(len.to_be_bytes());
            }
            Self::Refuse { reason, id } => {
                out.extend([XFER_REFUSE, *reason]);
                out.extend(id.to_be_bytes());
            }
            Self::Keepalive => out.push(KEEPALIVE),
            Self::Term { flags, reason } => out.extend([SESS_TERM, *flags, *reason]),
            Self::Reject { reason, kind } => out.extend([MSG_REJECT, *reason, *kind]),
            Self::Init(init) => {
                out.push(SESS_INIT);
                out.extend(init.keepalive.to_be_bytes());
                out.extend(init.segment_mru.to_be_bytes());
                out.extend(init.transfer_mru.to_be_bytes());
                out.extend((init.node.len() as u16).to_be_bytes());
                out.extend(&init.node);
                out.extend([0; 4]);
            }
        }
    }
}
