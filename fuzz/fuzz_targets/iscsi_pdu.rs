//! iSCSI: any bytes on a connection, from its start or after one of several logins.
#![no_main]

#[path = "common/iscsi.rs"]
mod iscsi;

const LOGINS: [&str; 4] = [
    "TargetName=iqn.open",
    "TargetName=iqn.open\0InitialR2T=No\0MaxBurstLength=512\0MaxRecvDataSegmentLength=513",
    "TargetName=iqn.open\0ImmediateData=No\0DataDigest=CRC32C",
    "SessionType=Discovery",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((mode, bytes)) = input.split_first() else {
        return;
    };
    match LOGINS.get(usize::from(mode % 5)) {
        Some(keys) => {
            let login = iscsi::login_request(0x87, format!("InitiatorName=i\0{keys}\0").as_bytes());
            assert!(iscsi::converse([&login, bytes].concat()));
        }
        None => _ = iscsi::converse(bytes.to_vec()),
    }
});
