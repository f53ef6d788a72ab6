//! Telling whether a new connection leads to the same disk.
//!
//! NBD gives a disk no identifier. So besides what the server says of it, a few places whose
//! durable contents are known are read back.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use hotplate_device::overlap;

use super::connection::Connection;
use super::handshake::Offer;
use super::job::Operation;
use super::journal::Mark;
use crate::wire::*;

const MAX_SAMPLES: usize = 8;
const SAMPLE_BYTES: u64 = 512;
/// What the device and its waiting requests have come to rely on.
const RELIED_ON: u16 =
    NBD_FLAG_READ_ONLY | NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_FUA | NBD_FLAG_SEND_WRITE_ZEROES;

struct Sample {
    offset: u64,
    bytes: Vec<u8>,
}

impl Sample {
    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }

    fn is_blank(&self) -> bool {
        self.bytes.iter().all(|&byte| byte == 0)
    }
}

pub(super) struct Identity {
    pub offer: Offer,
    durable: VecDeque<Sample>,
    /// From a write that is durable once a flush has passed the mark.
    candidate: Option<(Sample, Mark)>,
}

impl Identity {
    pub async fn learn(offer: Offer, connection: &mut Connection) -> io::Result<Self> {
        let mut identity = Self {
            offer,
            durable: VecDeque::new(),
            candidate: None,
        };
        let len = identity.sample_len().min(identity.offer.size);
        // An unreadable first sector is no reason to refuse the disk.
        if len > 0
            && let Ok(read) = connection.call(Operation::read(0..len)).await?
        {
            identity.durable.push_back(Sample {
                offset: 0,
                bytes: read.bufs[0].to_vec(),
            });
        }
        Ok(identity)
    }

    fn sample_len(&self) -> u64 {
        SAMPLE_BYTES.clamp(self.offer.alignment, self.offer.max_payload)
    }

    pub fn write_sent(&mut self, range: &Range<u64>) {
        self.durable
            .retain(|sample| !overlap(&sample.range(), range));
        self.candidate
            .take_if(|(sample, _)| overlap(&sample.range(), range));
    }

    pub fn write_acknowledged(&mut self, write: &Operation, mark: Mark) {
        let len = self.sample_len() as usize;
        if self.candidate.is_none() && write.payload_len() >= len {
            let bytes = write.data.iter().flatten().take(len).copied().collect();
            let sample = Sample {
                offset: write.request.offset,
                bytes,
            };
            self.candidate = (!sample.is_blank()).then_some((sample, mark));
        }
    }

    pub fn flushed(&mut self, mark: Mark) {
        if let Some((sample, _)) = self.candidate.take_if(|(_, written)| *written <= mark) {
            self.durable.truncate(MAX_SAMPLES - 1);
            self.durable.push_front(sample);
        }
    }

    /// The outer error is the connection's; the inner one says why the disk is not accepted.
    pub async fn recognise(
        &mut self,
        offer: Offer,
        connection: &mut Connection,
    ) -> io::Result<io::Result<()>> {
        let different = |how: String| {
            let why =
                format!("the server now offers a different disk ({how}); bring the old one back");
            Ok(Err(io::Error::other(why)))
        };
        let known = &self.offer;
        let resized = format!("it has {} bytes, not {}", offer.size, known.size);
        if offer.size < known.size {
            return different(resized);
        }
        if (&offer.name, &offer.description) != (&known.name, &known.description) {
            return different("its name or description has changed".into());
        }
        let lost_block_status =
            known.allocation_context.is_some() && offer.allocation_context.is_none();
        if lost_block_status
            || (offer.flags ^ known.flags) & RELIED_ON != 0
            || offer.alignment > known.alignment
            || offer.max_payload < known.max_payload
        {
            return different("its access, commands or block sizes have changed".into());
        }
        let (mut matched, mut failure) = (Vec::new(), None);
        for sample in &self.durable {
            match connection.call(Operation::read(sample.range())).await? {
                Ok(read) if *read.bufs[0] == sample.bytes => matched.push(sample),
                Ok(_) => {
                    return different(format!(
                        "its data at byte {} is not what it was",
                        sample.offset
                    ));
                }
                Err(error) => failure = Some(error),
            }
        }
        // One bad sector must not keep the whole disk away, but a blank one proves nothing.
        let has_proof = matched.iter().any(|sample| !sample.is_blank());
        if let Some(error) = failure.filter(|_| !has_proof) {
            return Ok(Err(error));
        }
        if offer.size > known.size && !has_proof {
            return different(resized);
        }
        (self.offer.size, self.offer.flags) = (offer.size, offer.flags);
        Ok(Ok(()))
    }
}
