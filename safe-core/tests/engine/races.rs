//! Proposals, teardowns and reloads that cross on the link, and could leave the ends disagreeing.

use bp_safe_bpsec::Mode;
use bp_safe_core::sim::harness::{Checked, Fate, Flow, Request, Sent, Side};
use bp_safe_core::{ActivityKind, Config, Validity};

use crate::reload::{GCM, allow, connected};
use crate::support::{DAY, Lab, OWLT, RTT, SA, carries, configs};

const SHORTER: &[&str] = &["cose-a128gcm"];
const EITHER: &[&str] = &["cose-a256gcm", "cose-a128gcm"];

/// Two idle nodes whose policies reach up to these services. Each can have only one activity open,
/// so a teardown holds up the proposal that follows it.
fn one_at_a_time(last: [u32; 2], protect: [&'static [&str]; 2]) -> Checked<Lab> {
    let mut configs = configs();
    for side in Side::BOTH {
        allow(side, last[side], protect[side])(&mut configs[side]);
        configs[side].capabilities.concurrent_activities = 2;
    }
    let mut lab = Lab::new(configs).connected()?;
    lab.run_for(RTT * 20)?;
    Ok(lab)
}

fn proposes(side: Side, sent: &Sent) -> bool {
    sent.from == side && carries(sent, ActivityKind::Sc, 0)
}

#[test]
fn the_ia_responder_proposes_again_when_the_sa_that_it_kept_is_withdrawn() -> Checked {
    let mut lab = one_at_a_time([9, 5], [EITHER, EITHER])?;
    // B obtains a wider SA, and retires the first in its favour.
    lab.reconfigure(Side::B, allow(Side::B, 9, EITHER))?;
    lab.run_for(RTT * 3)?;
    // A withdraws the wider one, and nothing comes of its own proposal.
    lab.script(|sent| match proposes(Side::A, sent) {
        true => Fate::Lose,
        false => Fate::Pass,
    });
    lab.reconfigure(Side::A, allow(Side::A, 9, SHORTER))?;
    lab.run_for(RTT * 8)?;
    assert_eq!(Side::BOTH.map(|side| lab.sending(side).len()), [1, 1]);
    lab.script(|_| Fate::Pass);
    lab.end_without_loss()
}

#[test]
fn the_peers_supplement_to_a_withdrawn_sa_does_not_count_as_the_policys_own() -> Checked {
    let mut lab = one_at_a_time([5, 5], [GCM, EITHER])?;
    // B uses up the proposal of its wider policy, and gets no more than before.
    lab.reconfigure(Side::B, allow(Side::B, 9, EITHER))?;
    lab.run_for(RTT * 20)?;
    // A's one activity is the teardown, and B has its supplement before it hears of that.
    lab.on_step(ActivityKind::St, 0, Fate::Lose);
    lab.reconfigure(Side::A, allow(Side::A, 9, SHORTER))?;
    let (mode, service) = (Mode::EndToEnd, 8);
    lab.send(Side::B, &Flow { mode, service })?;
    lab.converge(&[])?;
    lab.end_without_loss()
}

#[test]
fn an_sa_that_is_narrower_than_a_retired_one_counts_as_the_policys_own() -> Checked {
    let mut lab = connected([9, 9])?;
    // A's wider policy gets an equal SA, and the first is retired.
    lab.reconfigure(Side::A, allow(Side::A, 12, GCM))?;
    lab.run_for(RTT * 10)?;
    // B's teardown of the second and its narrower proposal come in one PDU.
    let before = lab.sent().len();
    lab.reconfigure(Side::B, allow(Side::B, 5, GCM))?;
    lab.run_for(RTT * 10)?;
    assert!(!lab.sent()[before..].iter().any(|s| proposes(Side::A, s)));
    lab.end_without_loss()
}

#[test]
fn a_connect_is_not_undone_by_the_peers_half_of_crossed_teardowns() -> Checked {
    let mut lab = Lab::established()?;
    for side in Side::BOTH {
        lab.request(side, Request::Teardown, SA)?;
    }
    lab.run_for(OWLT / 2)?;
    lab.ask(Side::A, Request::Connect, SA)?.unwrap();
    lab.converge(&[])
}

#[test]
fn an_sa_that_is_confirmed_after_a_late_teardown_resumes_its_policy() -> Checked {
    let chain = |ahead| {
        let validity = Validity::Chain { period: DAY, ahead };
        move |config: &mut Config| config.peers[0].policies[0].validity = validity
    };
    let mut lab = Lab::with(chain(2)).connected()?;
    // The teardown reaches B between steps 0 and 2 of the new chain's SCs.
    lab.on_step(ActivityKind::St, 0, Fate::Delay(OWLT));
    lab.request(Side::A, Request::Teardown, SA)?;
    lab.run_for(OWLT / 2)?;
    lab.ask(Side::A, Request::Connect, SA)?.unwrap();
    lab.run_for(RTT * 5)?;
    // Only B wants these further SAs.
    lab.reconfigure(Side::B, chain(4))?;
    lab.run_for(RTT * 5)?;
    assert_eq!(lab.sending(Side::B).len(), 5);
    Ok(())
}

#[test]
fn a_teardown_that_is_given_up_after_a_new_connection_leaves_no_primary_sa_behind() -> Checked {
    let mut lab = Lab::established()?;
    lab.script(|sent| match carries(sent, ActivityKind::St, 0) {
        true => Fate::Lose,
        false => Fate::Pass,
    });
    let old = lab.primary(Side::B).local_sai;
    lab.request(Side::A, Request::Teardown, None)?;
    lab.ask(Side::A, Request::Connect, None)?.unwrap();
    assert_ne!(lab.primary(Side::B).local_sai, old);
    // A's CI has listed the old primary SA, since its teardown was still open.
    assert_eq!(lab.status(Side::B).unwrap().other_primaries, 1);
    let handshakes = |lab: &Lab| lab.report().handshakes;
    let before = handshakes(&lab);
    lab.run_for(RTT * 200)?;
    assert_eq!(handshakes(&lab), before + 1);
    lab.script(|_| Fate::Pass);
    lab.converge(&[])?;
    assert_eq!(lab.status(Side::B).unwrap().other_primaries, 0);
    Ok(())
}
