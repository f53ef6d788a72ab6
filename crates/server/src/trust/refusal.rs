//! A verdict against going on, and the words for it.

use std::fmt;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub struct Refusal {
    pub problem: String,
    /// Each is a way on. The safest comes first, and those that give data up come last.
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Make this device reachable again, and repeat the command with it.
    BringBack {
        device: String,
    },
    /// Take this copy over, on the machine that has it.
    UseCopy {
        device: String,
    },
    /// Use a cache that has failed again, for the ranges that were lost with it.
    ReturnTo {
        flash: Option<String>,
        mirror: Option<String>,
    },
    Overwrite {
        volume: String,
    },
    /// Some other copy is current, but its name here is not known.
    UseCurrentCopy,
    /// Make this flash the mirror of the server that has the current copy.
    StandBy,
    RestartStandby,
    TakeOver,
    LeaveOutTakeOver,
    Fence,
    GiveOrigin {
        origin: String,
    },
    UseStateFolder,
    Drain {
        volume: Option<String>,
        flash: String,
    },
    AcceptOrigin {
        volume: String,
        if_so: &'static str,
    },
    AssumeCurrent,
    AcceptDamage {
        device: String,
    },
    Abandon {
        volume: String,
        flash: Option<String>,
        if_so: &'static str,
    },
    Format {
        device: String,
    },
}

impl Step {
    /// For a copy whose metadata is damaged, and that has no better twin.
    pub fn for_damage(device: &str) -> [Self; 2] {
        [
            Self::AcceptDamage {
                device: device.into(),
            },
            Self::Format {
                device: device.into(),
            },
        ]
    }
}

impl Refusal {
    pub fn new(problem: impl Into<String>, steps: impl IntoIterator<Item = Step>) -> Self {
        Self {
            problem: problem.into(),
            steps: Vec::from_iter(steps),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.problem)?;
        self.steps.iter().try_for_each(|step| write!(f, ". {step}"))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BringBack { device } => {
                write!(f, "Bring {device} back, and serve or drain with it")
            }
            Self::UseCopy { device } if device.starts_with("nbds://") => write!(
                f,
                "To use the copy on {device}, drain it from here with `--flash DEVICE \
                 --take-over`, or stop that standby and serve its flash there with --take-over"
            ),
            Self::UseCopy { device } => write!(
                f,
                "To use the copy on {device}, serve or drain with `--flash {device} --take-over`"
            ),
            Self::ReturnTo { flash, mirror } => {
                let copies = match (flash, mirror) {
                    (Some(flash), Some(mirror)) => format!("flash {flash} or its mirror {mirror}"),
                    (None, Some(mirror)) => format!("mirror {mirror}"),
                    (Some(flash), None) => format!("flash {flash}"),
                    (None, None) => "that flash".into(),
                };
                write!(
                    f,
                    "If {copies} works again, stop the server, drain any flash that has taken its \
                     place, and then run `hotplate drain --flash DEVICE` on it, with this state \
                     folder"
                )
            }
            Self::Overwrite { volume } => write!(
                f,
                "Writing the ranges again mends them; `hotplate volume lost {volume}` lists them"
            ),
            Self::UseCurrentCopy => f.write_str("Use the copy that is current"),
            Self::StandBy => {
                f.write_str("This flash can become its mirror, with `hotplate standby`")
            }
            Self::RestartStandby => f.write_str(
                "If that standby has been running ever since, stop it with SIGTERM and start it \
                 again",
            ),
            Self::TakeOver => f.write_str("To go on with this copy alone, add --take-over"),
            Self::LeaveOutTakeOver => {
                f.write_str("Give the device that holds the copy, or leave out --take-over")
            }
            Self::Fence => f.write_str(
                "Give a --fence-command that stops the old server, or stop it yourself and add \
                 --assume-fenced",
            ),
            Self::GiveOrigin { origin } => write!(f, "Give the origin that was at {origin}"),
            Self::UseStateFolder => f.write_str("Use that server's state folder"),
            Self::Drain { volume, flash } => {
                let volume = volume.as_ref().map_or(String::new(), |v| format!(" {v}"));
                write!(
                    f,
                    "Run `hotplate drain{volume} --flash {flash}` to empty it safely"
                )
            }
            Self::AcceptOrigin { volume, if_so } => {
                write!(
                    f,
                    "{if_so}, add --accept-origin {volume} to `serve` or `drain`"
                )
            }
            Self::AssumeCurrent => f.write_str(
                "If you know that this copy has every write, or accept losing those that it \
                 lacks, use --take-over with --assume-current",
            ),
            Self::AcceptDamage { device } => write!(
                f,
                "`hotplate check --flash {device}` shows what is left; to go on with that, add \
                 --accept-damage to `serve` or `drain`"
            ),
            Self::Abandon {
                volume,
                flash,
                if_so,
            } => {
                let flash = flash
                    .as_ref()
                    .map_or(String::new(), |f| format!(" --flash {f}"));
                write!(f, "{if_so}, run `hotplate abandon {volume}{flash}`")
            }
            Self::Format { device } => write!(
                f,
                "If what it holds can be destroyed, run `hotplate format --force --flash {device}`"
            ),
        }
    }
}
