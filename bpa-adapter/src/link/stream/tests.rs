use super::*;

fn link(calls: bool) -> Stream {
    let id = LinkId {
        index: 0,
        transport: Transport::Tcpcl,
    };
    let (streams, node) = (Arc::new(Streams::new()), "ipn:1.0".parse().unwrap());
    Stream::new(&streams, id, node, calls, false)
}

fn hop(link: &Stream, port: u16) -> Hop {
    Hop::new(link.id, ([192, 0, 2, 1], port).into())
}

#[test]
fn many_small_transfers_of_strangers_make_way_for_a_large_one_of_a_peer() {
    let link = link(false);
    let streams = &link.streams;
    let holding = |port, len| {
        let session = Session::new(&link, hop(&link, port), &streams.totals);
        session.incomplete.add(len);
        (streams.accepted.lock()).insert(session.hop, Arc::clone(&session));
        session
    };
    let strangers: Vec<_> = (1..=1024).map(|port| holding(port, 512 << 10)).collect();
    let peer = holding(4556, 2 << 20);
    streams.prove(peer.hop);
    streams.make_room();
    let is_evicted = |it: &Arc<Session>| it.state.lock().order == Some(Order::Evict);
    assert!(strangers.iter().any(is_evicted));
    assert!(!is_evicted(&peer));
}

#[test]
fn a_session_is_retired_although_the_same_reload_restarts_it() {
    let link = link(true);
    link.call(hop(&link, 4556), Vec::new());
    link.announce(&"ipn:2.0".parse().unwrap());
    link.streams.retire(|_| false);
    let order = link.streams.all()[0].state.lock().order;
    assert!(matches!(order, Some(Order::Retire(_))));
}
