//! Mirrored writes. The primary has the usual state folder, and each other "machine" its own.

mod failures;
mod lead;
mod local;
mod proxy;
mod standby;
mod take_over;
mod walk;
mod witnesses;

use crate::support::*;

const WORDS: &str = "--assume-fenced --assume-current";

/// Makes `folder`, with a new authority and the certificates of both ends.
fn certify(site: &Site, folder: &str) {
    site.run(&format!("mkdir {folder}"));
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let (authority, key) = (
        format!("{folder}/ca-cert.pem"),
        format!("{folder}/ca-key.pem"),
    );
    site.run(&format!(
        "{new} -subj /CN=ca -keyout {key} -out {authority}"
    ));
    for end in ["server", "client"] {
        site.run(&format!(
            "{new} -subj /CN={end} -CA {authority} -CAkey {key} -keyout {folder}/{end}-key.pem \
             -out {folder}/{end}-cert.pem -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=IP:127.0.0.1"
        ));
    }
}

pub fn certified_site() -> Site {
    let site = Site::new();
    certify(&site, "pki");
    site
}

pub fn start_standby(site: &Site, flash: &str, flags: &str) -> Server {
    let line = format!(
        "hotplate standby --flash {flash} --flash-size 16M --listen 127.0.0.1:0 \
         --tls-certificates pki --state-dir standby {flags}"
    );
    site.start(&line).until_ready()
}

fn mirror_at(address: &str) -> String {
    format!("--flash-mirror nbds://{address}?tls-certificates=pki")
}

pub fn mirror_on(standby: &Server) -> String {
    mirror_at(&standby.address("listener"))
}

/// The flags that take `flash` over on a machine with no state.
fn taking_over(flash: &str) -> String {
    format!("--origin origin.img --flash {flash} --dram 2M {LAZY} --state-dir new --take-over")
}

fn add_volume(site: &Site, name: &str) {
    site.run(&format!(
        "hotplate volume add {name} --origin {name}.img --origin-size 4M {LAZY}"
    ));
}

fn wait_for_mirror(site: &Site, state: &str) {
    wait_until(&format!("the mirror is {state}"), || {
        site.status()["mirror"]["state"] == state
    });
}

fn status_in(site: &Site, state_dir: &str) -> serde_json::Value {
    let status = site.run(&format!("hotplate status --json --state-dir {state_dir}"));
    serde_json::from_str(&status).unwrap()
}
