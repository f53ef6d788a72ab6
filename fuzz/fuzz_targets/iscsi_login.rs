//! iSCSI: login text, in well-formed PDUs. None may get past CHAP.
//!
//! The byte 0xFF starts a PDU, the next is its flags, and bytes from 0x80 on stand for words.
#![no_main]

#[path = "common/iscsi.rs"]
mod iscsi;

const WORDS: &str = "InitiatorName=i\0 TargetName=iqn.open\0 TargetName=iqn.locked\0 \
    SessionType=Discovery\0 SessionType=Normal\0 AuthMethod=CHAP,None\0 AuthMethod= CHAP_A=5\0 \
    CHAP_A= CHAP_N=user\0 CHAP_R= CHAP_I= CHAP_C= HeaderDigest= DataDigest= InitialR2T= \
    ImmediateData= MaxBurstLength= FirstBurstLength= MaxRecvDataSegmentLength= MaxConnections= \
    ErrorRecoveryLevel= DefaultTime2Wait= iSCSIProtocolLevel= TaskReporting= IFMarker= \
    Yes No None CRC32C Reject 0x 0b 512 16777215 é";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let words: Vec<_> = WORDS.split(' ').collect();
    let (mut pdus, mut all_text) = (Vec::new(), Vec::new());
    for (flags, coded) in input
        .split(|byte| *byte == 0xFF)
        .filter_map(<[u8]>::split_first)
    {
        let mut text = Vec::new();
        for byte in coded {
            match byte
                .checked_sub(0x80)
                .and_then(|index| words.get(usize::from(index)))
            {
                Some(word) => text.extend(word.bytes()),
                None => text.push(*byte),
            }
        }
        pdus.extend(iscsi::login_request(*flags, &text));
        all_text.extend(text);
    }
    if iscsi::converse(pdus) {
        let text = String::from_utf8_lossy(&all_text).to_lowercase();
        assert!(text.contains("iqn.open") || text.contains("discovery"));
    }
});
