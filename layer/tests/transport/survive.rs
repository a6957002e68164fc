//! What must hold for any bytes that a peer sends. The fuzz target runs this too.

use std::time::Duration;

use waitchain::{Chain, Hold, Stamp, Wait};

use crate::network::{Network, Process, deliver};

/// A process that gets a peer's stamps, and one that waits for it in turn.
pub(crate) struct Victims {
    network: Network,
    now: u64,
    pub(crate) near: Process,
    far: Process,
}

impl Victims {
    pub(crate) fn new() -> Self {
        let network = Network::default();
        let [near, far] =
            ["near", "far"].map(|name| network.process_with(name, |set| set.causal(true)));
        Self { network, now: 0, near, far }
    }

    /// Takes `bytes` as a request, a reply, a grant and news, and passes on what came of them.
    pub(crate) fn survive(&mut self, bytes: &[u8]) {
        let stamp = read(bytes);
        let Self { network, now, near, far } = self;
        let far_waits = far.wait("outer");
        let hold = near.run(|| Hold::on_request(Some(stamp.clone())));
        let waits = [near.run(|| Wait::call("peer")), near.wait("inner")];
        // From a millisecond to over a year, so that the stamp's ages fall on both sides.
        *now += if *now < 1 << 39 { 1 << (bytes.len() % 36) } else { 1 };
        network.at(*now);
        if stamp.is_interim() {
            waits.iter().for_each(|wait| wait.update(stamp.clone()));
            *now += 5_000;
            network.at(*now);
            near.handle.step();
            assert!(near.handle.snapshot().to_string().contains("as of 5.00 s ago"));
            let news = hold.interim().unwrap().to_text();
            assert!(news.len() <= 2048 && Stamp::from_text(&news).is_interim());
            far_waits.update(Stamp::from_text(news));
            far.handle.step();
        }
        for wait in waits {
            wait.end(Some(stamp.clone()));
        }

        let onward = near.stamp(hold);
        assert!(onward.len() <= 2048);
        assert_eq!(Stamp::from_text(&onward).error(), None);
        deliver(far_waits, &onward);
        for process in [near, far] {
            process.chains().iter().for_each(check);
            assert!(process.handle.process_clock().nodes().len() <= 256);
        }
    }
}

fn read(bytes: &[u8]) -> Stamp {
    let mut stamp = Stamp::from_text(bytes);
    let allocated = allocation_counter::measure(|| stamp = Stamp::from_bytes(bytes)).bytes_total;
    assert!(allocated <= 1024 + 128 * bytes.len() as u64, "{allocated} bytes for {}", bytes.len());
    if stamp.error().is_none() {
        let again = stamp.to_bytes();
        assert!(again.len() <= 1536);
        assert_eq!(Stamp::from_bytes(&again).error(), None);
    }
    stamp
}

fn check(chain: &Chain) {
    assert!((1..=64).contains(&chain.length), "length {}", chain.length);
    // A stand-in for the root, and one for the last row, may come on top of the limits.
    assert!(chain.hops.len() <= 96 + 1 && chain.clock.len() <= 256 + 1);
    assert!(chain.root().is_some());
    for (index, hop) in chain.hops.iter().enumerate() {
        let parent = hop.parent.map(|parent| &chain.hops[..index][parent]);
        let (start, room) =
            parent.map_or((Duration::ZERO, chain.waited), |hop| (hop.offset, hop.duration));
        assert!(start <= hop.offset && hop.offset + hop.duration <= start + room, "{chain:#?}");
        assert!(hop.self_time <= hop.duration);
        let site = hop.holder.call_site().or(hop.asked_at.as_ref());
        for name in
            [hop.resource.as_str(), hop.holder.service(), site.map_or("", |site| site.file())]
        {
            assert!(name.len() <= 64 && !name.contains(char::is_control), "{name:?}");
        }
    }
    let text = chain.to_string();
    assert_eq!(text.matches(char::is_control).count(), chain.hops.len(), "one newline a hop");
}
