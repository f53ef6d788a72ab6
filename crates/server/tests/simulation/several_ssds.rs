//! One machine whose two SSDs join and leave one cache, with crashes at any write.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join;
use hotplate_server::config::Source;
use hotplate_server::devices::Devices;
use hotplate_server::offline::{Drain, Offline};
use hotplate_server::server::Server;

use crate::machine::View;
use crate::model::contents;
use crate::process::Process;
use crate::setup::{
    SECTOR, SECTORS, VOLUMES, flash_name, number_in, origin_name, pick, volume_name,
};
use crate::site::Crash;
use crate::world::World;

const LIVES: usize = 10;

impl World {
    pub async fn live_on_several_ssds(&mut self) {
        // The operator names one SSD that is sure to be part of the cache.
        let mut named = 0;
        for _ in 0..LIVES {
            let crash = pick(
                &mut self.rng,
                &[Crash::Kill, Crash::PowerCut, Crash::Blackout],
            );
            let most = pick(&mut self.rng, &[60, 400, 3000]);
            self.site.parts().hosts[0].fuse = Some((self.rng.u32(1..most), crash));
            let (process, devices, source) = self.launch_naming(named);
            let life = self.serve_and_change(source, devices, &mut named);
            let has_left = tokio::select! {
                biased;
                () = process.ended.cancelled() => false,
                has_left = life => has_left,
            };
            self.defuse().await;
            self.site.crash(0, crash);
            self.truth.for_all(crate::model::Model::crash);
            if has_left {
                self.count("removed an SSD");
                let (process, devices, source) = self.launch_naming(1 - named);
                let config = source.load_on(devices.machine()).await.unwrap();
                let started = Server::start(source, config, devices, Default::default()).await;
                assert!(started.is_err(), "an SSD that has left is served from");
                process.kill();
            }
        }
        // With no flash named, the state folder must lead to all of it.
        let (_process, devices, source) = self.launch_naming(named);
        let source = Source {
            file: None,
            ..source
        };
        let offline = Offline::resolve(&source, &**devices.machine())
            .await
            .unwrap();
        let drain = Drain {
            volume: None,
            origin: None,
        };
        drain.run(&offline, &devices, &()).await.unwrap();
        assert!((0..VOLUMES).all(|volume| self.truth.origin_is_whole(volume)));
    }

    fn launch_naming(&self, bay: usize) -> (Arc<Process>, Devices, Source) {
        let mut text = format!("[cache]\nflash = '{}'\ndram = '256K'\n", flash_name(bay));
        for volume in 0..VOLUMES {
            let (name, origin) = (volume_name(volume), origin_name(volume));
            text += &format!("[[volume]]\nname = '{name}'\norigin = '{origin}'\n");
        }
        self.site
            .tell(format_args!("a start with {}", flash_name(bay)));
        self.site.parts().hosts[0].configuration = text;
        let (site, process) = (self.site.clone(), self.site.start_process(0));
        let source = Source {
            file: Some("/hotplate.toml".into()),
            state_dir: Some("/state".into()),
            ..Source::default()
        };
        (
            process.clone(),
            Devices::new(Arc::new(View { site, process })),
            source,
        )
    }

    /// Adds the other SSD, or removes one of the two. Says whether one was removed.
    async fn serve_and_change(
        &mut self,
        source: Source,
        devices: Devices,
        named: &mut usize,
    ) -> bool {
        let config = source.load_on(devices.machine()).await.unwrap();
        let server = Server::start(source, config, devices, Default::default())
            .await
            .unwrap();
        for volume in 0..VOLUMES {
            let client = server
                .volume(&volume_name(volume))
                .unwrap()
                .client("simulated");
            let data = client.read(0, SECTORS as usize * SECTOR).await.unwrap();
            self.truth.model(volume).check_read(0, &data.concat());
        }
        // A removal that a crash has cut short goes on by itself.
        self.site.clock.sleep(Duration::from_secs(2)).await;
        let members = server.status().cache.flash_devices;
        let (mut rng, removes) = (self.rng.fork(), members.len() == 2);
        if removes {
            *named = number_in(&members[rng.usize(..2)].device);
        } else if self
            .site
            .ssd_in(1 - *named)
            .label()
            .is_some_and(|label| label.is_used)
        {
            self.site.insert_blank_ssd(1 - *named);
        }
        let other = flash_name(1 - *named).parse().unwrap();
        self.site.tell(format_args!(
            "flash {} {other}",
            if removes { "remove" } else { "add" }
        ));
        let change = async {
            match removes {
                true => server.remove_flash(&other, false).await,
                false => server.add_flash(&other, None).await,
            }
        };
        join(change, self.write_some(&server, &mut rng))
            .await
            .0
            .unwrap();
        self.write_some(&server, &mut rng).await;
        removes
    }

    async fn write_some(&self, server: &Server, rng: &mut Rng) {
        for _ in 0..20 {
            let (volume, first) = (rng.usize(..VOLUMES), rng.u64(..SECTORS));
            let sectors = first..SECTORS.min(first + rng.u64(1..24));
            let client = server
                .volume(&volume_name(volume))
                .unwrap()
                .client("simulated");
            let value = self.truth.model(volume).begin_write(&sectors);
            let data = contents(volume, sectors.clone(), value);
            client
                .write_slice(first * SECTOR as u64, &data, true)
                .await
                .unwrap();
            self.truth.model(volume).end_write(&sectors, value, true);
        }
    }
}
