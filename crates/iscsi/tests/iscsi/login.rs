//! Login: negotiation, authentication and access rules.

use hotplate_iscsi::pdu::{CONTINUE, opcode};
use hotplate_iscsi::{Access, Config, ConfigError, Credential, TargetConfig};
use hotplate_net::AllowList;
use sha2::{Digest, Sha256};

use crate::initiator::*;
use crate::rig::{Rig, TARGET};

const SECRET: &str = "the-hosts-secret";
const MUTUAL_SECRET: &str = "the-array-secret";

fn connect(rig: &Rig) -> Initiator {
    Initiator::connect(rig.portals[0], 1)
}

#[test]
fn offers_are_cut_to_what_the_target_supports() {
    let rig = Rig::start();
    let offers = "ErrorRecoveryLevel=2 MaxConnections=8 MaxOutstandingR2T=4 DataPDUInOrder=No \
        FirstBurstLength=262144 MaxBurstLength=0x2000 HeaderDigest=SHA,CRC32C,None DataDigest=SHA \
        InitialR2T=No ImmediateData=Maybe DefaultTime2Retain=20 DefaultTime2Wait=9999 IFMarker=Yes \
        X-example.key=1 MaxRecvDataSegmentLength=4096 InitiatorAlias=host";
    let answers = "ErrorRecoveryLevel=0 MaxConnections=1 MaxOutstandingR2T=1 DataPDUInOrder=Yes \
        FirstBurstLength=8192 MaxBurstLength=8192 HeaderDigest=CRC32C DataDigest=Reject \
        InitialR2T=No ImmediateData=Reject DefaultTime2Retain=0 DefaultTime2Wait=Reject IFMarker=No \
        X-example.key=NotUnderstood MaxRecvDataSegmentLength=262144 TargetPortalGroupTag=1";
    assert_eq!(
        Initiator::ready_with(&rig, 1, offers).agreed,
        keys(&text(answers))
    );
}

#[test]
fn a_bad_login_gets_its_status_and_is_closed() {
    let rig = Rig::start();
    let good = format!("InitiatorName={NAME} TargetName={TARGET}");
    let cases = [
        (format!("TargetName={TARGET}"), 0x0207),
        (format!("InitiatorName={NAME}"), 0x0207),
        (
            format!("InitiatorName={NAME} TargetName=iqn.2026-12.example:none"),
            0x0203,
        ),
        (
            format!("InitiatorName={} TargetName={TARGET}", "x".repeat(256)),
            0x0200,
        ),
        (format!("{good} SessionType=Other"), 0x0209),
        (
            format!("{good} MaxBurstLength=512 MaxBurstLength=1024"),
            0x0200,
        ),
        (format!("{good} MaxRecvDataSegmentLength=0"), 0x0200),
        (format!("{good} NoValue"), 0x0200),
    ];
    for (pairs, status) in cases {
        let mut initiator = connect(&rig);
        assert_eq!(
            initiator.login_step(OPERATIONAL_TO_FULL, &pairs),
            status,
            "{pairs}"
        );
        assert!(initiator.receive().is_none());
    }
    // The lowest version, a session to join, and stages that go backward or do not exist.
    for (at, byte, status) in [
        (3, 1, 0x0205),
        (15, 7, 0x020A),
        (1, 0x84, 0x0200),
        (1, 0x0C, 0x0200),
    ] {
        let mut initiator = connect(&rig);
        let header = initiator
            .login_header(OPERATIONAL_TO_FULL)
            .with_bytes(at, &[byte]);
        initiator.send(header, &text(&good));
        assert_eq!(
            initiator.expect(opcode::LOGIN_RESPONSE).0.bytes(36),
            u16::to_be_bytes(status)
        );
    }
    assert!(rig.server.sessions().is_empty());
}

#[test]
fn login_text_can_be_continued_in_both_directions() {
    let rig = Rig::start();
    let mut initiator = connect(&rig);
    let unknown: String = (0..200).map(|n| format!("X-{n:060}=1 ")).collect();
    let request = text(&format!(
        "{unknown} InitiatorName={NAME} TargetName={}",
        TARGET.to_uppercase()
    ));
    let (start, end) = request.split_at(8001);
    initiator.send(initiator.login_header(CONTINUE | 0x04), start);
    let (header, data) = initiator.expect(opcode::LOGIN_RESPONSE);
    assert_eq!((header.flags(), data.len()), (0x04, 0));

    initiator.send(initiator.login_header(OPERATIONAL_TO_FULL), end);
    let (header, mut answer) = initiator.expect(opcode::LOGIN_RESPONSE);
    assert_eq!((header.flags(), answer.len()), (CONTINUE | 0x04, 8192));
    initiator.send(initiator.login_header(OPERATIONAL_TO_FULL), &[]);
    let (header, rest) = initiator.expect(opcode::LOGIN_RESPONSE);
    assert_eq!(header.flags(), OPERATIONAL_TO_FULL);
    answer.extend(rest);
    assert_eq!(
        keys(&answer)
            .values()
            .filter(|value| *value == "NotUnderstood")
            .count(),
        200
    );
    initiator.turn_to(0);
}

#[test]
fn endless_login_text_is_refused() {
    let rig = Rig::start();
    let mut initiator = connect(&rig);
    let statuses = (0..9).map(|_| initiator.login_step(CONTINUE, &"x".repeat(8191)));
    assert_eq!(
        statuses.collect::<Vec<_>>(),
        [0, 0, 0, 0, 0, 0, 0, 0, 0x0200]
    );
}

fn chap() -> Access {
    Access {
        chap: vec![Credential::new("host", SECRET).unwrap()],
        mutual_chap: Credential::new("array", MUTUAL_SECRET).ok(),
        ..Access::default()
    }
}

fn chap_rig() -> Rig {
    let rig = Rig::start();
    rig.configure(|config| config.targets[0].access = chap());
    rig
}

fn sha256_response(id: u8, secret: &str, challenge: &[u8]) -> String {
    let digest = Sha256::digest([&[id], secret.as_bytes(), challenge].concat());
    format!("0x{}", hex::encode(digest))
}

/// An initiator that has been challenged, and the pairs that answer rightly.
fn challenged(rig: &Rig) -> (Initiator, String) {
    let mut initiator = connect(rig);
    let first = format!("InitiatorName={NAME} TargetName={TARGET} AuthMethod=None,CHAP");
    assert_eq!(initiator.login_step(SECURITY_TO_OPERATIONAL, &first), 0);
    assert_eq!(
        initiator.login_step(SECURITY_TO_OPERATIONAL, "CHAP_A=8,7,5"),
        0
    );
    assert_eq!(initiator.agreed["CHAP_A"], "7");
    let challenge = hex::decode(&initiator.agreed["CHAP_C"][2..]).unwrap();
    let response = sha256_response(
        initiator.agreed["CHAP_I"].parse().unwrap(),
        SECRET,
        &challenge,
    );
    (initiator, format!("CHAP_N=host CHAP_R={response}"))
}

#[test]
fn mutual_chap_works_with_sha_256_and_a_base64_challenge() {
    let rig = chap_rig();
    let (mut initiator, answer) = challenged(&rig);
    let pairs = format!("{answer} CHAP_I=9 CHAP_C=0bY2hhbGxlbmdlIQ==");
    assert_eq!(initiator.login_step(SECURITY_TO_OPERATIONAL, &pairs), 0);
    assert_eq!(initiator.agreed["CHAP_N"], "array");
    assert_eq!(
        initiator.agreed["CHAP_R"],
        sha256_response(9, MUTUAL_SECRET, b"challenge!")
    );
    assert_eq!(initiator.login_step(OPERATIONAL_TO_FULL, ""), 0);
    initiator.turn_to(0);
}

#[test]
fn chap_cannot_be_skipped_replayed_or_reflected() {
    let rig = chap_rig();
    assert_eq!(connect(&rig).log_in(""), 0x0201);
    for method in ["", "AuthMethod=None"] {
        let pairs = format!("InitiatorName={NAME} TargetName={TARGET} {method}");
        assert_eq!(connect(&rig).login_step(0x83, &pairs), 0x0201);
    }
    let (mut leaping, earlier_answer) = challenged(&rig);
    assert_eq!(leaping.login_step(OPERATIONAL_TO_FULL, ""), 0x0200);
    for pairs in [&earlier_answer, "CHAP_N=host", "CHAP_N=host CHAP_R=0x", ""] {
        assert_eq!(
            challenged(&rig).0.login_step(0x83, pairs),
            0x0201,
            "{pairs}"
        );
    }
    let (mut reflecting, answer) = challenged(&rig);
    let pairs = format!("{answer} CHAP_I=1 CHAP_C={}", reflecting.agreed["CHAP_C"]);
    assert_eq!(reflecting.login_step(0x83, &pairs), 0x0201);
    assert!(rig.server.sessions().is_empty());
}

#[test]
fn an_open_discovery_login_cannot_turn_into_a_normal_one() {
    let rig = chap_rig();
    let mut initiator = connect(&rig);
    let first = format!("InitiatorName={NAME} SessionType=Discovery AuthMethod=None");
    assert_eq!(initiator.login_step(SECURITY_TO_OPERATIONAL, &first), 0);
    assert_eq!(
        initiator.login_step(OPERATIONAL_TO_FULL, &format!("TargetName={TARGET}")),
        0
    );
    initiator.submit(0x80, &TEST_UNIT_READY, 0, &[]);
    initiator.expect(opcode::REJECT);
    assert!(initiator.receive().is_none());
}

#[test]
fn both_allow_lists_must_be_met() {
    let rig = Rig::start();
    let upper = NAME.to_uppercase();
    for (name, network, status) in [
        (&*upper, "127.0.0.0/8", 0),
        ("iqn.2026-12.example:other", "127.0.0.0/8", 0x0202),
        (NAME, "127.0.0.2", 0x0202),
    ] {
        rig.configure(|config| {
            config.targets[0].access.initiators = vec![name.into()];
            config.targets[0].access.addresses = AllowList::parse([network]).unwrap();
        });
        assert_eq!(connect(&rig).log_in(""), status, "{name} {network}");
    }
}

#[test]
fn unsafe_configurations_are_refused_and_secrets_are_never_shown() {
    let check = |names: &[&str], access: Access| {
        let target = |name: &&str| TargetConfig {
            name: (*name).into(),
            late_luns: Default::default(),
            luns: Default::default(),
            access: access.clone(),
        };
        let targets = names.iter().map(target).collect();
        Config {
            targets,
            ..Config::default()
        }
        .check()
    };
    assert_eq!(check(&[TARGET], chap()), Ok(()));
    assert!(matches!(
        check(&["disk0"], chap()),
        Err(ConfigError::BadName(_))
    ));
    assert!(matches!(
        check(&[TARGET, &TARGET.to_uppercase()], chap()),
        Err(ConfigError::DuplicateTarget(_))
    ));
    let one_sided = Access {
        chap: Vec::new(),
        ..chap()
    };
    assert!(matches!(
        check(&[TARGET], one_sided),
        Err(ConfigError::MutualWithoutChap(_))
    ));
    let shared = Access {
        mutual_chap: chap().chap.pop(),
        ..chap()
    };
    assert!(matches!(
        check(&[TARGET], shared),
        Err(ConfigError::SharedSecret(_))
    ));
    assert_eq!(
        Credential::new("host", "short"),
        Err(ConfigError::BadSecret)
    );
    assert_eq!(
        format!("{:?}", chap().chap),
        r#"[Credential { user: "host", .. }]"#
    );
}
