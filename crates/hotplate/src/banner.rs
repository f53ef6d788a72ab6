//! What the server says when it is ready.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use hotplate_server::config::{Config, MODES};
use hotplate_server::output::{bytes, counted, table, word};
use hotplate_server::status::{Addresses, ExportStatus, Status};

const VOLUMES_SHOWN: usize = 4;

pub fn banner(status: &Status, config: &Config) -> String {
    let listeners = &status.server.listeners;
    let flash = match &status.server.flash {
        Some(flash) => format!("{} of flash on {flash}", bytes(status.cache.flash_bytes)),
        None => "no flash".to_owned(),
    };
    let (count, dram) = (status.cache.volumes.len(), bytes(status.cache.dram_bytes));
    let volumes = counted(count, "volume");
    let places = listeners
        .labelled()
        .map(|(kind, at)| [format!("  {kind}"), at.to_string()]);
    let state = ["  state".to_owned(), config.state_dir.display().to_string()];
    let mut lines = vec![
        format!("Serving {volumes} with {dram} of DRAM and {flash}"),
        table(&places.chain([state]).collect::<Vec<_>>()),
    ];
    if let Some(mirror) = &status.cache.mirror {
        let state = hotplate_server::mirror::state_in_words(mirror);
        lines.push(format!("The mirror on {} is {state}.", mirror.device));
    }
    for (volume, export) in status.volumes().take(VOLUMES_SHOWN) {
        let (name, origin) = (&volume.name, &volume.origin);
        let (size, mode) = (bytes(volume.size_bytes), word(&MODES, volume.mode));
        lines.push(format!("\n{name}: {size} on {origin}, {mode}. To connect:"));
        lines.extend(ways_to_connect(export, listeners, config));
    }
    if count > VOLUMES_SHOWN {
        lines.push("\n`hotplate status` lists the other volumes.".to_owned());
    }
    lines.push("\nReady.".to_owned());
    lines.join("\n")
}

fn ways_to_connect(export: &ExportStatus, listeners: &Addresses, config: &Config) -> Vec<String> {
    let mut lines = Vec::new();
    let unit = export.target.as_ref().zip(export.lun);
    if let (Some(portal), Some((target, lun))) = (reachable(&listeners.iscsi), unit) {
        let has_chap = !config.access_to(target).chap.is_empty();
        let login = if has_chap { "USER%SECRET@" } else { "" };
        let url = quoted(format!("iscsi://{login}{portal}/{target}/{lun}"));
        lines.push(format!("  qemu-img info {url}"));
        if !has_chap {
            let portal = quoted(portal.to_string());
            lines.push(format!("  sudo iscsiadm -m discovery -t st -p {portal} && sudo iscsiadm -m node -T {target} --login"));
        }
    }
    if let (Some(address), Some(export)) = (reachable(&listeners.nbd), &export.nbd_export) {
        let url = match config.server.nbd_tls_cert {
            Some(_) => format!("nbds://{address}/{export}?tls-certificates=FOLDER"),
            None => format!("nbd://{address}/{export}"),
        };
        lines.push(format!("  nbdinfo {}", quoted(url)));
    }
    lines
}

fn reachable(listeners: &[SocketAddr]) -> Option<SocketAddr> {
    let mut address = *listeners.first()?;
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    Some(address)
}

fn quoted(word: String) -> String {
    if word.contains(['[', '?']) {
        format!("'{word}'")
    } else {
        word
    }
}
