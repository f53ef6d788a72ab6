//! One command, from its CDB to its status.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hotplate_export::Payload;

use crate::command::{
    Cdb, Command, Geometry, MAX_TRANSFER_BYTES, Parameters, Report, STEP_BYTES, Span, valid_field,
};
use crate::opcodes::{self, Need};
use crate::path::{Path, Paths, TaskAccess};
use crate::report::{self, answer, cut, without_unit};
use crate::sense::require;
use crate::{
    Failure, LateUnits, Sense, TargetDevice, block, copy, mode, provisioning, reservation,
};

/// Before a command is turned away for now. Linux would send it again at once, and QEMU only seven times.
const SHORTEST_HOLD: Duration = Duration::from_secs(1);

/// GOOD status with the Data-In, or another status.
pub type Outcome = Result<Vec<Bytes>, Failure>;

/// Feed it its Data-Out with `push`, then call `try_finish`, and `finish` if that could not.
pub struct Task {
    data_out_len: usize,
    stage: Stage,
}

// Boxing the large variant would cost every hit an allocation.
#[allow(clippy::large_enum_variant)]
enum Stage {
    Answered(Result<Bytes, Failure>),
    Ready(Work),
    /// For a unit that is late.
    Awaiting {
        device: Arc<TargetDevice>,
        lun: u16,
        retries_only_busy: bool,
    },
}

struct Work {
    access: TaskAccess,
    cdb: Cdb,
    command: Command,
    need: Need,
    geometry: Geometry,
    /// Bytes of Data-Out that are still wanted.
    missing: usize,
    /// The Data-Out of a WRITE, and of any other command.
    payload: Option<Payload>,
    data: Vec<u8>,
    /// The units that an EXTENDED COPY may name.
    neighbours: Option<Arc<Paths>>,
}

impl Task {
    pub(crate) fn new(
        path: Option<&Arc<Path>>,
        units @ (paths, late): (&Arc<Paths>, &LateUnits),
        tag: u32,
        cdb: &Cdb,
        offered: usize,
    ) -> Self {
        let Some(path) = path else {
            return Self::answered(without_unit(cdb, paths, late).map_err(Failure::from));
        };
        Self::check(path, units, tag, cdb, offered)
            .unwrap_or_else(|failure| Self::answered(Err(formatted(failure, path))))
    }

    pub(crate) fn awaiting(device: Arc<TargetDevice>, lun: u16, retries_only_busy: bool) -> Self {
        Self {
            data_out_len: 0,
            stage: Stage::Awaiting {
                device,
                lun,
                retries_only_busy,
            },
        }
    }

    pub(crate) fn answered(answer: Result<Bytes, Failure>) -> Self {
        Self {
            data_out_len: 0,
            stage: Stage::Answered(answer),
        }
    }

    fn check(
        path: &Arc<Path>,
        (paths, late): (&Arc<Paths>, &LateUnits),
        tag: u32,
        cdb: &Cdb,
        offered: usize,
    ) -> Result<Self, Failure> {
        let mut access = TaskAccess::new(path, tag);
        let info = path.unit.info();
        let operation = opcodes::find(cdb)?;
        let need = operation.need_for(cdb);
        if need != Need::Nothing
            && let Some(attention) = path.next_attention(&info)
        {
            return Err(attention.into());
        }
        path.permit(need, &info)?;
        let geometry = Geometry::of(&info);
        let mut command = (operation.decode)(cdb, geometry)?;
        let data_out_len = command.data_out_len(geometry);
        let mut payload = None;
        let mut neighbours = None;
        match &mut command {
            Command::Report {
                report: Report::Luns,
                allocation,
            } => {
                return Ok(Self::answered(Ok(cut(
                    report::luns(cdb, paths, late)?,
                    *allocation,
                ))));
            }
            // Given too little data, a write takes its whole sectors and reports the overflow.
            Command::Write { span, .. } | Command::WriteAndVerify { span, .. } => {
                if offered < data_out_len {
                    span.len = offered as u64 / geometry.sector * geometry.sector;
                }
            }
            Command::CompareAndWrite { .. } | Command::WriteSame { .. } => {
                valid_field(offered == data_out_len)?;
            }
            _ => require(
                offered >= data_out_len,
                Sense::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT,
            )?,
        }
        match command {
            Command::Write { span, .. } if span.len > 0 => {
                let place = path.client.payload(span.offset, span.len as usize);
                payload = Some(place.map_err(Failure::writing)?);
            }
            Command::Parameters {
                kind: Parameters::ExtendedCopy,
                ..
            } => neighbours = Some(paths.clone()),
            Command::WriteSame { .. } | Command::Parameters { .. } => access.most_held = STEP_BYTES,
            _ => {}
        }
        let work = Work {
            access,
            cdb: *cdb,
            command,
            need,
            geometry,
            missing: command.data_out_len(geometry),
            payload,
            data: Vec::new(),
            neighbours,
        };
        Ok(Self {
            data_out_len,
            stage: Stage::Ready(work),
        })
    }

    /// The bytes of Data-Out that the CDB asks for, which may be more than was offered.
    pub fn data_out_len(&self) -> usize {
        self.data_out_len
    }

    /// The bytes of data that the task holds at its largest, apart from small reports.
    pub fn footprint(&self) -> usize {
        match &self.stage {
            Stage::Answered(_) | Stage::Awaiting { .. } => 0,
            Stage::Ready(work) => match work.command {
                Command::Read(span) => span.len as usize,
                Command::Prefetch(span) => span.len.min(MAX_TRANSFER_BYTES) as usize,
                // Fencing must not wait for memory that hung commands hold.
                Command::Parameters {
                    kind: Parameters::PersistentReserveOut,
                    ..
                } if self.data_out_len <= 512 => 0,
                Command::OrWrite { .. } => 3 * self.data_out_len,
                Command::WriteAndVerify { .. } => 2 * self.data_out_len,
                Command::Verify { .. } | Command::WriteSame { .. } | Command::Parameters { .. } => {
                    self.data_out_len + STEP_BYTES as usize
                }
                _ => self.data_out_len,
            },
        }
    }

    pub fn is_write(&self) -> bool {
        matches!(&self.stage, Stage::Ready(work) if work.need == Need::Write)
    }

    /// How long hosts allow it, if they allow a read `usual`. Linux's limits are 30 s, 60 s for a
    /// flush and 120 s for a WRITE SAME that does not unmap; these stay as far below each.
    pub fn time_limit(&self, usual: Duration) -> Duration {
        match &self.stage {
            Stage::Ready(Work {
                command: Command::Flush,
                ..
            }) => usual * 11 / 5,
            Stage::Ready(Work {
                command: Command::WriteSame { unmap: false, .. },
                ..
            }) => usual * 23 / 5,
            _ => usual,
        }
    }

    /// To be called if it cannot start at once. The initiator may then give up on it, unseen.
    pub fn announce(&self) {
        let Stage::Ready(work) = &self.stage else {
            return;
        };
        match work.command {
            Command::Write { span, .. }
            | Command::WriteAndVerify { span, .. }
            | Command::OrWrite { span, .. }
            | Command::CompareAndWrite { span, .. }
            | Command::WriteSame { span, .. } => work.access.announce(span),
            // Its ranges are in its data.
            _ if work.need == Need::Write => work.access.announce(Span {
                offset: 0,
                len: u64::MAX,
            }),
            _ => {}
        }
    }

    /// To be called when it could start. True if another initiator has written to its range since it
    /// was announced: it may then only start once its own is known to be still waiting for it.
    pub fn end_announcement(&mut self) -> bool {
        match &mut self.stage {
            Stage::Ready(work) => work.access.end_announcement(),
            Stage::Answered(_) | Stage::Awaiting { .. } => false,
        }
    }

    /// Takes the next Data-Out. What the command has no use for is dropped.
    pub fn push(&mut self, bytes: &[u8]) {
        let Stage::Ready(work) = &mut self.stage else {
            return;
        };
        let bytes = &bytes[..bytes.len().min(work.missing)];
        work.missing -= bytes.len();
        match &mut work.payload {
            Some(payload) => _ = payload.push(bytes),
            None => work.data.extend_from_slice(bytes),
        }
    }

    /// Ends the task if that takes no waiting, appending its Data-In to `data_in`.
    pub fn try_finish(&mut self, data_in: &mut Vec<Bytes>) -> Option<Result<(), Failure>> {
        match &mut self.stage {
            Stage::Answered(answer) => Some(answer.clone().map(|data| data_in.push(data))),
            Stage::Awaiting { .. } => None,
            Stage::Ready(work) => match work.try_finish(data_in) {
                Ok(done) => done.then_some(Ok(())),
                Err(failure) => Some(Err(formatted(failure, &work.access.path))),
            },
        }
    }

    /// Runs the task, for `timeout` at most. Dropping the future aborts it, except for a write
    /// that the engine already has: the task management functions of the nexus wait for that.
    pub async fn finish(self, timeout: Duration) -> Outcome {
        let mut work = match self.stage {
            Stage::Answered(answer) => return answer.map(|data| vec![data]),
            Stage::Ready(work) => work,
            Stage::Awaiting {
                device,
                lun,
                retries_only_busy,
            } => {
                let hold = if retries_only_busy {
                    timeout
                } else {
                    timeout.min(SHORTEST_HOLD)
                };
                let has_come = tokio::time::timeout(hold, device.arrival_of(lun))
                    .await
                    .is_ok();
                return Err(if has_come || retries_only_busy {
                    Failure::Busy
                } else {
                    Sense::BECOMING_READY.into()
                });
            }
        };
        let run = async {
            let outcome = work.run().await;
            if outcome == Err(Failure::Busy)
                && !work.access.is_aborted()
                && !work.access.is_overtaken()
            {
                tokio::time::sleep(SHORTEST_HOLD).await;
            }
            outcome
        };
        let outcome = match tokio::time::timeout(timeout, run).await {
            _ if work.access.is_aborted() => Err(work.access.abort_failure(work.need)),
            outcome => outcome.unwrap_or(Err(Failure::Busy)),
        };
        outcome.map_err(|failure| formatted(failure, &work.access.path))
    }
}

impl Work {
    fn check_enabled(&self) -> Result<(), Failure> {
        let complete = self.missing == 0;
        require(complete, Sense::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT)?;
        // A reservation may have been made while the task waited for its data or its turn.
        let path = &self.access.path;
        path.unit.permit(&path.ports, self.need)
    }

    fn try_finish(&mut self, data_in: &mut Vec<Bytes>) -> Result<bool, Failure> {
        self.check_enabled()?;
        let path = &self.access.path;
        Ok(match self.command {
            Command::Read(span) => {
                span.len == 0
                    || path
                        .client
                        .try_read(span.offset, span.len as usize, data_in)
            }
            Command::Write { span, fua } => {
                self.access.try_write(&mut self.payload, span, fua);
                self.payload.is_none()
            }
            Command::Report { report, allocation } => {
                data_in.push(cut(answer(report, &self.cdb, path)?, allocation));
                true
            }
            command => command == Command::Ready,
        })
    }

    async fn run(&mut self) -> Outcome {
        self.check_enabled()?;
        let access = &self.access;
        match self.command {
            Command::Read(span) if span.len > 0 => return access.read(span).await,
            Command::Write { span, fua } => {
                if let Some(payload) = self.payload.take() {
                    access
                        .write(
                            span,
                            |client| async move { client.write(payload, fua).await },
                        )
                        .await?;
                }
            }
            Command::Flush => access.path.client.flush().await.map_err(Failure::writing)?,
            // Boxed, so that the futures of the common commands stay small.
            _ => return Box::pin(self.run_uncommon()).await,
        }
        Ok(Vec::new())
    }

    async fn run_uncommon(&mut self) -> Outcome {
        if self.access.is_aborted() {
            return Err(Failure::TaskAborted);
        }
        let data = std::mem::take(&mut self.data);
        let (access, cdb, geometry) = (&self.access, &self.cdb, self.geometry);
        match self.command {
            Command::Read(_) | Command::Write { .. } | Command::Flush | Command::Ready => {}
            Command::Report { report, allocation } => {
                return Ok(vec![cut(answer(report, cdb, &access.path)?, allocation)]);
            }
            Command::LbaStatus { span, allocation } => {
                let status = provisioning::lba_status(access, geometry, span, allocation).await?;
                return Ok(vec![cut(status, allocation)]);
            }
            Command::WriteAndVerify { span, compare } => {
                block::write_and_verify(access, span, data.into(), compare).await?;
            }
            Command::Verify { span, .. } => block::verify(access, span, &data).await?,
            Command::OrWrite { span, fua } => block::or_write(access, span, data, fua).await?,
            Command::CompareAndWrite { span, fua } => {
                block::compare_and_write(access, span, data, fua).await?;
            }
            Command::WriteSame { span, unmap, .. } => {
                provisioning::write_same(access, span, &data, unmap).await?;
            }
            Command::Prefetch(span) => {
                let done = access.path.client.prefetch(span.offset, span.len).await;
                done.map_err(|error| access.read_failure(error))?;
            }
            Command::Reserve => reservation::change::reserve(access).await?,
            Command::Release => reservation::change::release(access)?,
            Command::Parameters { kind, .. } => match kind {
                Parameters::ModeSelect => mode::select(access, cdb, &data).await?,
                Parameters::Unmap => provisioning::unmap(access, geometry, &data).await?,
                Parameters::PersistentReserveOut => {
                    reservation::change::persistent(access, cdb, &data).await?
                }
                Parameters::ExtendedCopy => {
                    let neighbours = self.neighbours.take().unwrap_or_default();
                    copy::extended_copy(access, &neighbours, &data).await?;
                }
            },
        }
        Ok(Vec::new())
    }
}

fn formatted(failure: Failure, path: &Path) -> Failure {
    match failure {
        // These are always in fixed format (SPC-4 4.5.1): the initiator has yet to learn
        // which format is in force.
        Failure::CheckCondition(
            Sense::POWER_ON_OR_RESET_OCCURRED
            | Sense::BUS_DEVICE_RESET_FUNCTION_OCCURRED
            | Sense::MODE_PARAMETERS_CHANGED,
        ) => failure,
        Failure::CheckCondition(sense) => sense.in_format(path.unit.descriptor_sense()).into(),
        _ => failure,
    }
}
