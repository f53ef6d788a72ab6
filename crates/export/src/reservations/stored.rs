//! How reservations are kept with the volume: JSON in one attribute.
//!
//! This is a stored format. Every later release must read version 1.

use serde::{Deserialize, Serialize};

use super::rules::{Persistent, PortPair, Registration, Reservation, ReservationKind};

pub const ATTRIBUTE: &str = "scsi.reservations";
const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    /// The reservation's type, if there is one.
    r#type: Option<ReservationKind>,
    registrations: Vec<StoredRegistration>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    without_aptpl: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredRegistration {
    initiator_port: String,
    target_port: String,
    key: u64,
    all_target_ports: bool,
    holder: bool,
}

pub fn encode(state: &Persistent) -> Option<String> {
    let store = |registration: &Registration| StoredRegistration {
        initiator_port: registration.ports.initiator.clone(),
        target_port: registration.ports.target.clone(),
        key: registration.key,
        all_target_ports: registration.all_target_ports,
        holder: state.is_holder(&registration.ports),
    };
    (state.aptpl || !state.registrations.is_empty()).then(|| {
        let stored = Stored {
            version: VERSION,
            r#type: state.kind(),
            registrations: state.registrations.iter().map(store).collect(),
            without_aptpl: !state.aptpl,
        };
        serde_json::to_string(&stored).expect("plain fields always serialise")
    })
}

pub fn decode(text: &str) -> Result<Persistent, String> {
    let Versioned { version } = serde_json::from_str(text).map_err(|e| e.to_string())?;
    if version != VERSION {
        return Err(format!(
            "they have version {version}, and this hotplate reads {VERSION}"
        ));
    }
    let stored: Stored = serde_json::from_str(text).map_err(|e| e.to_string())?;
    let mut state = Persistent {
        aptpl: !stored.without_aptpl,
        ..Persistent::default()
    };
    for registration in stored.registrations {
        let ports = PortPair {
            initiator: registration.initiator_port,
            target: registration.target_port,
        };
        if registration.holder {
            state.reservation = stored.r#type.map(|kind| Reservation::new(kind, &ports));
        }
        state.registrations.push(Registration {
            ports,
            key: registration.key,
            all_target_ports: registration.all_target_ports,
        });
    }
    if state.kind() != stored.r#type {
        return Err("the reservation has no holder".into());
    }
    Ok(state)
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = concat!(
        r#"{"version":1,"type":"write-exclusive-registrants-only","registrations":["#,
        r#"{"initiator_port":"a","target_port":"t","key":7,"all_target_ports":false,"holder":false},"#,
        r#"{"initiator_port":"b","target_port":"t","key":18446744073709551615,"all_target_ports":true,"holder":true}]}"#,
    );

    #[test]
    fn version_1_is_read_and_written_unchanged() {
        let state = decode(VERSION_1).unwrap();
        assert_eq!(state.reservation_key(), Some(u64::MAX));
        assert_eq!(encode(&state).unwrap(), VERSION_1);
    }

    #[test]
    fn newer_and_inconsistent_texts_are_refused() {
        assert!(
            decode(r#"{"version":2}"#)
                .unwrap_err()
                .contains("version 2")
        );
        let orphan = VERSION_1.replace(r#""holder":true"#, r#""holder":false"#);
        assert!(decode(&orphan).unwrap_err().contains("no holder"));
    }
}
