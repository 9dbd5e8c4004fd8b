use super::*;
use crate::link::stream::feed::Feed;
use crate::settings::Transport;

fn feed(transport: Transport) -> Feed {
    Feed::new(transport, "ipn:1.0".parse().unwrap(), 4)
}

fn tcpcl() -> Feed {
    feed(Transport::Tcpcl)
}

fn bytes(messages: &[Message]) -> Vec<u8> {
    let mut bytes = Vec::new();
    messages.iter().for_each(|it| it.write(&mut bytes));
    bytes
}

fn segment(flags: u8, id: u64, total: Option<u64>, data: &[u8]) -> Vec<u8> {
    let header = Message::Segment {
        flags,
        id,
        extensions: Extensions {
            total,
            has_failed: false,
        },
        len: data.len() as u64,
    };
    [&bytes(&[header]), data].concat()
}

fn ack(flags: u8, id: u64, len: u64) -> Message {
    Message::Ack { flags, id, len }
}

fn refuse(reason: u8, id: u64) -> Message {
    Message::Refuse { reason, id }
}

#[test]
fn segments_have_the_layout_of_the_rfc() {
    let mut end = tcpcl();
    let _held = [end.send(b"abcdef").unwrap(), end.send(b"g").unwrap()];
    let expected: [&[u8]; 4] = [
        b"\x01\x02\0\0\0\0\0\0\0\0\0\0\0\x0d\0\0\x01\0\x08\0\0\0\0\0\0\0\x06",
        b"\0\0\0\0\0\0\0\x04abcd",
        b"\x01\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x02ef",
        b"\x01\x03\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0\0\0\0\x01g",
    ];
    assert_eq!(end.write().unwrap(), expected.concat());
}

#[test]
fn bundles_cross_however_the_stream_is_split() {
    let bundles = [vec![1; 3], vec![2; 300], vec![3; 70_000]];
    for transport in [Transport::Tcpcl, Transport::Mtcp] {
        for size in [1, 7, 4096] {
            let (mut sender, mut receiver) = (feed(transport), feed(transport));
            let handovers = bundles.each_ref().map(|it| sender.send(it).unwrap());
            for chunk in sender.write().unwrap().chunks(size) {
                receiver.read(chunk).unwrap();
            }
            let (received, acks): (Vec<_>, Vec<_>) = receiver.received().into_iter().unzip();
            assert!(received == bundles);
            acks.into_iter().for_each(|it| it.accept());
            sender.read(&receiver.write().unwrap()).unwrap();
            assert!(handovers.iter().all(|it| it.ending() == Some(Ending::Done)));
        }
    }
}

#[test]
fn the_last_acknowledgement_waits_for_the_agent_and_answers_keep_their_order() {
    let mut end = tcpcl();
    let input = [
        segment(START | 0x80, 7, None, b"ab"),
        segment(END, 7, None, b"c"),
        segment(START | END, 3, None, b"d"),
        segment(START, 9, None, b"e"),
    ];
    end.read(&input.concat()).unwrap();
    assert_eq!(end.write().unwrap(), bytes(&[ack(START | 0x80, 7, 2)]));
    let mut acks = end.received().into_iter().map(|(_, ack)| ack);
    let first = acks.next().unwrap();
    drop(acks);
    assert_eq!(end.write().unwrap(), b"");
    first.accept();
    let rest = [
        ack(END, 7, 3),
        refuse(refusal::NO_RESOURCES, 3),
        ack(START, 9, 1),
    ];
    assert_eq!(end.write().unwrap(), bytes(&rest));
}

#[test]
fn a_transfer_of_a_wrong_length_is_refused_in_each_segment_and_the_next_is_taken() {
    for (total, refused) in [(1, 2), (3, 1), (9, 1), (MAX_TRANSFER as u64 + 1, 2)] {
        let mut end = tcpcl();
        let input = [
            segment(START, 0, Some(total), b"ab"),
            segment(END, 0, None, b"cd"),
            segment(START | END, 1, None, b"e"),
        ];
        end.read(&input.concat()).unwrap();
        let mut answers = vec![ack(START, 0, 2); 2 - refused];
        answers.resize(2, refuse(refusal::NOT_ACCEPTABLE, 0));
        assert_eq!(end.write().unwrap(), bytes(&answers), "{total}");
        let received = end.received();
        assert!(received.len() == 1 && received[0].0 == b"e");
    }
}

#[test]
fn only_extension_items_that_are_critical_or_malformed_fail_a_transfer() {
    let length = b"\x01\0\x01\0\x08\0\0\0\0\0\0\0\x01";
    for (items, is_taken) in [
        (&length[..], true),
        (b"\0\x80\0\0\x01x", true),
        (b"\x01\x80\0\0\x01x", false),
        (b"\0\x80\0\0\x02x", false),
        (b"\0\0\x01\0\x01x", false),
        (&length.repeat(2), false),
    ] {
        let (mut end, len) = (tcpcl(), (items.len() as u32).to_be_bytes());
        let parts: [&[u8]; 6] = [b"\x01\x03", &[0; 8], &len, items, &[0; 7], b"\x01z"];
        end.read(&parts.concat()).unwrap();
        let received = end.received();
        assert_eq!(received.len(), usize::from(is_taken), "{items:?}");
        let refused = bytes(&[refuse(refusal::EXTENSION_FAILURE, 0)]);
        assert_eq!(end.write().unwrap() == refused, !is_taken);
    }
}

#[test]
fn a_bundle_is_done_only_at_its_last_acknowledgement_or_when_the_peer_has_it() {
    let mut end = tcpcl();
    let handovers = [(); 6].map(|()| end.send(b"abcdef").unwrap());
    end.write().unwrap();
    let answers = [
        ack(END, 0, 6),
        refuse(refusal::COMPLETED, 1),
        refuse(refusal::NO_RESOURCES, 2),
        refuse(refusal::NO_RESOURCES, 2),
        refuse(0xee, 3),
        refuse(refusal::NOT_ACCEPTABLE, 4),
        ack(START, 5, 4),
    ];
    end.read(&bytes(&answers)).unwrap();
    assert_eq!((handovers[5].ending(), handovers[5].progress()), (None, 4));
    assert!(end.read(&bytes(&[ack(END, 5, 7)])).is_err());
    drop(end);
    use Ending::{Cut, Done, Postponed, Unacceptable};
    let expected = [Done, Done, Postponed, Postponed, Unacceptable, Cut];
    assert_eq!(handovers.map(|it| it.ending().unwrap()), expected);
}

#[test]
fn an_ending_session_finishes_its_transfer_and_refuses_the_next() {
    let mut end = tcpcl();
    let term = |flags| Message::Term { flags, reason: 3 };
    let input = [
        segment(START, 0, None, b"a"),
        bytes(&[term(0)]),
        segment(END, 0, None, b"b"),
        segment(START | END, 1, None, b"c"),
    ];
    end.read(&input.concat()).unwrap();
    assert!(end.send(b"d").is_err() && end.protocol.ended(&end.transfers).is_none());
    end.received().into_iter().for_each(|(_, it)| it.accept());
    let answers = [
        ack(START, 0, 1),
        term(REPLY),
        ack(END, 0, 2),
        refuse(refusal::SESSION_TERMINATING, 1),
    ];
    assert_eq!(end.write().unwrap(), bytes(&answers));
    assert!(end.protocol.ended(&end.transfers).unwrap().contains("busy"));
}

#[test]
fn a_message_out_of_place_is_rejected_and_an_unknown_one_ends_the_session() {
    let mut end = tcpcl();
    let input = [bytes(&[ack(0, 0, 0)]), segment(END, 0, None, b"a")];
    end.read(&input.concat()).unwrap();
    assert_eq!(end.write().unwrap(), b"\x06\x03\x02\x06\x03\x01");
    assert!(end.read(b"\x99").is_err());
    assert_eq!(end.write().unwrap(), b"\x06\x01\x99");
}

#[test]
fn a_length_past_a_limit_ends_the_session_before_any_data() {
    for (transport, input) in [
        (Transport::Tcpcl, [&b"\x01\0"[..], &[0xff; 16]].concat()),
        (Transport::Tcpcl, [&b"\x01\x02"[..], &[0xff; 12]].concat()),
        (Transport::Mtcp, b"\x5a\xff\xff\xff\xff".into()),
        (Transport::Mtcp, b"\x5f".into()),
        (Transport::Mtcp, b"dtn!".into()),
    ] {
        assert!(feed(transport).read(&input).is_err(), "{input:?}");
    }
}
