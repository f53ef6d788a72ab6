//! Two real machines' worth of processes, through failures and repairs in a random order.

use super::*;
use crate::support::model::Model;

const STEPS: usize = 12;

/// Machine `n` has `flashn.img` and the state folder `staten`.
struct Pair<'a> {
    site: &'a Site,
    primary: usize,
    server: Server,
    standby: Server,
}

fn stand_by(site: &Site, machine: usize) -> Server {
    let line = format!(
        "hotplate standby --flash flash{machine}.img --flash-size 16M --listen 127.0.0.1:0 \
         --tls-certificates pki --state-dir state{machine}"
    );
    site.start(&line).until_ready()
}

fn flags(machine: usize, link: &str) -> String {
    let flags = format!(
        "{SMALL} {LAZY} {} --state-dir state{machine}",
        mirror_at(link)
    );
    flags.replace("flash.img", &format!("flash{machine}.img"))
}

impl<'a> Pair<'a> {
    fn start(site: &'a Site, primary: usize, standby: Server, more: &str) -> Self {
        let link = standby.address("listener");
        let server = site.serve(&format!("{} {more}", flags(primary, &link)));
        let pair = Self {
            site,
            primary,
            server,
            standby,
        };
        pair.wait_until_mirrored();
        pair
    }

    fn wait_until_mirrored(&self) {
        wait_until("both copies are current", || {
            let status = status_in(self.site, &format!("state{}", self.primary));
            status["mirror"]["state"] == "current" && status["mirror"]["leads"] == false
        });
    }

    fn step(self, random: &mut fastrand::Rng, model: &mut Model) -> Self {
        let Self {
            site,
            primary,
            server,
            standby,
        } = self;
        let link = standby.address("listener");
        let (other, kind) = (1 - primary, random.u8(..6));
        let (own_ssd, other_ssd) = (format!("flash{primary}.img"), format!("flash{other}.img"));
        println!("machine {primary} serves, and step {kind} follows");
        let refusal = |machine| {
            format!(
                "hotplate serve {} --take-over {WORDS}",
                flags(machine, &link)
            )
        };
        if kind < 2 {
            // The primary goes on alone, and the other copy is stale or new.
            model.kill_under_load(server, "disk0", |load| {
                load.advance(100);
                standby.kill();
                load.advance(300);
            });
            site.refuses(&refusal(other), "stale copy");
            if kind == 1 {
                site.run(&format!("rm {other_ssd}"));
            }
            return Self::start(site, primary, stand_by(site, other), "");
        }
        model.kill_under_load(server, "disk0", |load| load.advance(300));
        if random.bool() {
            site.run(&format!("rm {own_ssd}"));
        }
        if kind < 4 {
            return Self::start(site, primary, standby, "");
        }
        standby.stop();
        if kind == 5 {
            site.run(&format!("rm -r state{other}"));
        }
        Self::start(site, other, stand_by(site, primary), "--take-over")
    }
}

#[test]
fn no_walk_of_two_servers_loses_a_flushed_write() {
    for seed in 0..2 {
        let (site, mut model) = (certified_site(), Model::new(4 * MIB));
        let mut random = fastrand::Rng::with_seed(seed);
        let mut pair = Pair::start(&site, 0, stand_by(&site, 1), "");
        for _ in 0..STEPS {
            pair = pair.step(&mut random, &mut model);
            model.check_served(&pair.server, "disk0");
        }
        pair.server.stop();
        site.run(&format!("hotplate drain --state-dir state{}", pair.primary));
        model.check_image(&site.read("origin.img"));
    }
}
