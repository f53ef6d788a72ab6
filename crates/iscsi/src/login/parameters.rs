//! The operational keys (RFC 7143 section 13).

use std::ops::RangeInclusive;

use crate::pdu::{Digests, Violation};
use crate::text::{self, Answers, Pair};

/// The longest data segment that the target takes.
pub const MAX_RECV_DATA_SEGMENT_LENGTH: usize = 256 << 10;
/// Each open command may bring this much before there is room for it, so it stays small.
const FIRST_BURST_LENGTH: u32 = 64 << 10;
const MAX_BURST_LENGTH: u32 = (16 << 20) - 4096;
const LENGTHS: RangeInclusive<u32> = 512..=0xFF_FFFF;

#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    pub digests: Digests,
    pub initial_r2t: bool,
    pub immediate_data: bool,
    pub first_burst_length: usize,
    pub max_burst_length: usize,
    /// The initiator's MaxRecvDataSegmentLength.
    pub max_send_length: usize,
}

impl Default for Parameters {
    /// What holds for a key that is not negotiated.
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            initial_r2t: true,
            immediate_data: true,
            first_burst_length: 64 << 10,
            max_burst_length: 256 << 10,
            max_send_length: 8192,
        }
    }
}

fn boolean(value: &str) -> Option<bool> {
    ["No", "Yes"]
        .iter()
        .position(|word| *word == value)
        .map(|index| index == 1)
}

fn number(value: &str, legal: RangeInclusive<u32>) -> Option<u32> {
    text::number(value).filter(|number| legal.contains(number))
}

/// The first of the offered values that is supported.
fn choose<'a>(offered: &'a str, supported: &[&str]) -> Option<&'a str> {
    offered.split(',').find(|offer| supported.contains(offer))
}

fn digest(offered: &str, enabled: &mut bool) -> Option<String> {
    let choice = choose(offered, &["CRC32C", "None"])?;
    *enabled = choice == "CRC32C";
    Some(choice.into())
}

fn as_offered(offered: &str, setting: &mut bool) -> Option<String> {
    *setting = boolean(offered)?;
    Some(offered.into())
}

fn length(offered: &str, limit: u32, setting: &mut usize) -> Option<String> {
    *setting = number(offered, LENGTHS)?.min(limit) as usize;
    Some(setting.to_string())
}

impl Parameters {
    pub fn negotiate(&mut self, pairs: &[Pair], answers: &mut Answers) -> Result<(), Violation> {
        let mut pairs = pairs.to_vec();
        // It may not exceed MaxBurstLength, whichever was offered first.
        pairs.sort_by_key(|(key, _)| *key == "FirstBurstLength");
        for (key, value) in pairs {
            match key {
                "InitiatorName" | "InitiatorAlias" | "TargetName" | "SessionType"
                | "AuthMethod" => {}
                _ if key.starts_with("CHAP_") => {}
                // These answer something, and must not be answered in turn.
                _ if ["NotUnderstood", "Irrelevant", "Reject"].contains(&value) => {}
                "MaxRecvDataSegmentLength" => self.declare_segment_length(value)?,
                _ => answers.put(key, self.answer(key, value).as_deref().unwrap_or("Reject")),
            }
        }
        Ok(())
    }

    pub fn declare_segment_length(&mut self, value: &str) -> Result<(), Violation> {
        let length = number(value, LENGTHS).ok_or(Violation("a bad MaxRecvDataSegmentLength"))?;
        self.max_send_length = length as usize;
        Ok(())
    }

    /// The answer to a key after login, when none of these can change any more.
    pub fn refusal(key: &str) -> &'static str {
        match Self::default().answer(key, "").as_deref() {
            Some("NotUnderstood") => "NotUnderstood",
            _ => "Reject",
        }
    }

    /// `None` for a value that is not legal.
    fn answer(&mut self, key: &str, value: &str) -> Option<String> {
        match key {
            "HeaderDigest" => digest(value, &mut self.digests.header),
            "DataDigest" => digest(value, &mut self.digests.data),
            "InitialR2T" => as_offered(value, &mut self.initial_r2t),
            "ImmediateData" => as_offered(value, &mut self.immediate_data),
            "MaxBurstLength" => length(value, MAX_BURST_LENGTH, &mut self.max_burst_length),
            "FirstBurstLength" => {
                let limit = FIRST_BURST_LENGTH.min(self.max_burst_length as u32);
                length(value, limit, &mut self.first_burst_length)
            }
            "MaxConnections" | "MaxOutstandingR2T" => number(value, 1..=65535).map(|_| "1".into()),
            "ErrorRecoveryLevel" => number(value, 0..=2).map(|_| "0".into()),
            "DefaultTime2Retain" => number(value, 0..=3600).map(|_| "0".into()),
            "DefaultTime2Wait" => number(value, 0..=3600).map(|seconds| seconds.to_string()),
            "iSCSIProtocolLevel" => number(value, 0..=31).map(|level| level.min(1).to_string()),
            "DataPDUInOrder" | "DataSequenceInOrder" => boolean(value).map(|_| "Yes".into()),
            "IFMarker" | "OFMarker" | "RDMAExtensions" => boolean(value).map(|_| "No".into()),
            "TaskReporting" => choose(value, &["RFC3720"]).map(String::from),
            "IFMarkInt" | "OFMarkInt" | "SendTargets" => None,
            _ => Some("NotUnderstood".into()),
        }
    }
}
