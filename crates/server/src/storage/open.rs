//! Opening the cache. All the evidence is gathered and judged before anything is written.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use futures::future::join_all;
use hotplate_cache::{Cache, CacheOptions, Error, Recovery};
use hotplate_flash::{FlashLabel, KnownVolume, Mark, Role};
use parking_lot::Mutex;

use super::absent::adopt;
use super::copies::{InHand, is_failure, is_incomplete};
use super::keeper::Keeper;
use super::wanted::Court;
use super::{Attached, Storage, Wanted};
use crate::config::CacheConfig;
use crate::created::Created;
use crate::devices::{Devices, Flash, SIMULATED, is_failing};
use crate::records::Pair;
use crate::state::StateDir;
use crate::trust::{self, Admission, Choice, Copies, Refusal, Statement, Step};
use crate::witness::Heard;

/// What the cache is opened for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Serving,
    /// A flash that cannot be written is then only read.
    Emptying,
}

struct Opening<'a> {
    devices: &'a Devices,
    state: &'a Arc<StateDir>,
    config: &'a CacheConfig,
    wanted: &'a [Wanted],
    purpose: Purpose,
    keeper: Arc<Keeper>,
    in_hand: InHand,
    /// One for each wanted volume, with the error that keeps it out.
    heard: Vec<Result<Heard>>,
    /// The flash's other origins, once they have been sought.
    others: Option<Vec<Heard>>,
}

/// A cache that has started, and how each wanted volume is to be attached, if it is.
type Started = (Cache, Vec<Option<Result<Admission>>>);

impl Storage {
    /// Recovers the cache. On return the volumes, in the order given, may be served. Only one that
    /// may wait comes back as an error.
    pub async fn open(
        devices: &Devices,
        state: Arc<StateDir>,
        config: &CacheConfig,
        flash: Option<Result<Flash>>,
        (wanted, purpose): (&[Wanted], Purpose),
    ) -> Result<(Self, Vec<Result<Attached>>)> {
        let (mut heard, mut created) = (Vec::new(), Created::default());
        for (wanted, found) in wanted
            .iter()
            .zip(join_all(wanted.iter().map(|w| w.hear(devices, &state))).await)
        {
            heard.push(unless_fatal(wanted, found)?);
        }
        let in_hand = InHand::gather(devices, config, flash, &state.get(), &mut created).await?;
        let keeper = Arc::new(Keeper::new(state.clone()));
        let name = |copy: &Option<trust::Copy>| copy.as_ref().map(|copy| copy.name.clone());
        keeper.name_copies(name(&in_hand.own), name(&in_hand.other));
        heard
            .iter()
            .flatten()
            .for_each(|heard| keeper.add_post(heard.post.clone()));
        let mut opening = Opening {
            devices,
            state: &state,
            config,
            wanted,
            purpose,
            keeper,
            in_hand,
            heard,
            others: None,
        };
        let (cache, admissions) = opening.start().await?;
        created.keep();

        let Opening {
            keeper,
            in_hand,
            heard,
            others,
            ..
        } = opening;
        let storage = Self {
            cache,
            devices: devices.clone(),
            take_over: config.take_over.clone(),
            flash: Mutex::new(in_hand.flash),
            keeper,
            state: state.clone(),
        };
        storage.let_go_of_former_members();
        let mut admitted = Vec::new();
        for ((wanted, heard), admission) in wanted.iter().zip(heard).zip(admissions) {
            let admission = admission.unwrap_or_else(|| Err(anyhow!("its origin was not heard")));
            admitted.push(heard.and_then(|heard| Ok((wanted, heard, admission?))));
        }
        let attaching = async {
            let results = wanted.iter().zip(storage.attach_admitted(admitted).await?);
            let results: Result<Vec<_>> =
                results.map(|(w, result)| unless_fatal(w, result)).collect();
            storage
                .reconcile_absent(others.as_deref().unwrap_or_default())
                .await?;
            results
        };
        match attaching.await {
            Ok(attached) => {
                drop(others);
                Ok((storage, attached))
            }
            Err(error) => {
                // No job may go on writing to a cache that did not open.
                let _ = storage.cache.stop().await;
                Err(error)
            }
        }
    }
}

fn unless_fatal<T>(wanted: &Wanted, result: Result<T>) -> Result<Result<T>> {
    match result {
        Err(error) if !wanted.may_wait || !is_failing(&error) => Err(error),
        result => Ok(result),
    }
}

impl Opening<'_> {
    /// Tries the copy that the judge chooses. If that is the flash and it fails, the mirror is
    /// tried, and only then what the flash has left.
    async fn start(&mut self) -> Result<Started> {
        let purpose = self.purpose;
        let (choice, accept_damage) = (self.choose().await?, self.config.accept_damage);
        let is_read_only = (self.in_hand.flash.as_ref())
            .is_some_and(|flash| flash.devices().iter().all(|device| device.info().read_only));
        let rescue = purpose == Purpose::Emptying && is_read_only && !choice.mirror_leads;
        let has_second = !choice.mirror_leads && self.in_hand.other.is_some();
        let error = match self
            .attempt(choice, rescue, accept_damage && !has_second)
            .await
        {
            Err(error) if !choice.mirror_leads && error.downcast_ref().is_some_and(is_failure) => {
                error
            }
            result => return result,
        };
        let is_damaged = error.downcast_ref().is_some_and(is_incomplete);
        if has_second {
            self.in_hand.blame_flash(self.devices).await?;
            match self.choose().await {
                Ok(second) if second.mirror_leads => {
                    tracing::error!("{error:#}; going on from the mirror");
                    match self.attempt(second, false, false).await {
                        Err(also) if also.downcast_ref().is_some_and(is_failure) => {
                            tracing::error!("{also:#}")
                        }
                        result => return result,
                    }
                }
                // The mirror is the better copy, but needs the operator.
                Err(refusal) if !(is_damaged && accept_damage) => return Err(refusal),
                _ => {}
            }
        }
        match (is_damaged, purpose) {
            (true, _) if accept_damage && has_second => self.attempt(choice, rescue, true).await,
            (true, _) => Err(self.refuse_damage(&error).into()),
            (false, Purpose::Emptying) if !rescue => {
                tracing::warn!("{error:#}; trying without writing to the flash");
                self.attempt(choice, true, accept_damage).await
            }
            (false, _) => Err(error),
        }
    }

    fn refuse_damage(&self, error: &anyhow::Error) -> Refusal {
        let (state, own) = (self.state.get(), self.in_hand.own.as_ref());
        let label = own.and_then(|own| own.label.as_ref());
        let pair = label.and_then(|label| state.pairs.find(label.mark.cache));
        let is_away = |_: &&str| {
            self.in_hand
                .other
                .as_ref()
                .is_none_or(|other| other.is_faulty)
        };
        let is_another = |name: &&str| own.is_none_or(|own| own.name != *name);
        let mirror = pair
            .and_then(Pair::current_mirror)
            .filter(is_away)
            .filter(is_another);
        let bring_back = mirror.map(|device| Step::BringBack {
            device: device.into(),
        });
        let device = own.map_or(String::new(), |own| own.name.clone());
        if let Some(Error::Flash(hotplate_flash::Error::MembersMissing { names })) =
            error.downcast_ref()
        {
            let missing = names.iter().map(|name| Step::BringBack {
                device: name.clone(),
            });
            return Refusal::new(
                format!("{error:#}"),
                missing
                    .chain(bring_back)
                    .chain([Step::AcceptDamage { device }]),
            );
        }
        Refusal::new(
            format!("{error:#}"),
            bring_back.into_iter().chain(Step::for_damage(&device)),
        )
    }

    fn labels(&self) -> impl Iterator<Item = &FlashLabel> {
        let copies = self.in_hand.own.iter().chain(&self.in_hand.other);
        copies.filter_map(|copy| copy.label.as_ref())
    }

    /// The name, origin and identity of each volume that a copy has, but that is not wanted.
    fn other_origins(&self) -> BTreeSet<(&str, &str, &str)> {
        let is_wanted = |name: &str, identity: &str| {
            (self.wanted.iter()).any(|w| w.config.name == name || w.origin.identity == identity)
        };
        let stored = self
            .labels()
            .flat_map(|label| &label.volumes)
            .map(|entry| &entry.stored);
        let all = stored.map(|s| {
            (
                s.name.as_str(),
                s.origin.as_str(),
                s.origin_identity.as_str(),
            )
        });
        all.filter(|(name, _, identity)| {
            !is_wanted(name, identity) && !identity.starts_with(SIMULATED)
        })
        .collect()
    }

    fn statements(&self) -> Vec<Statement> {
        let silent = |origin: String| Heard::nothing(origin).statement;
        // An origin that is new to the cache has had no writes on any copy of it.
        let is_stored = |wanted: &Wanted| {
            let mut stored = self
                .labels()
                .flat_map(|label| &label.volumes)
                .map(|e| &e.stored);
            stored.any(|s| {
                s.name == wanted.config.name || s.origin_identity == wanted.origin.identity
            })
        };
        let mut statements = Vec::new();
        for (wanted, heard) in self.wanted.iter().zip(&self.heard) {
            let statement = match heard {
                Ok(heard) => heard.statement.clone(),
                Err(_) => silent(wanted.origin.spec.to_string()),
            };
            let counts = statement.testimony.is_some() || is_stored(wanted) || !statement.fences;
            statements.extend((counts && !wanted.origin.spec.is_simulated()).then_some(statement));
        }
        match &self.others {
            Some(others) => statements.extend(others.iter().map(|heard| heard.statement.clone())),
            None => statements.extend(
                self.other_origins()
                    .iter()
                    .map(|(_, origin, _)| silent(origin.to_string())),
            ),
        }
        statements
    }

    async fn choose(&mut self) -> Result<Choice> {
        let judge = |this: &Self| {
            let (Some(flash), mirror) = (&this.in_hand.own, this.in_hand.other.as_ref()) else {
                return Ok(Choice {
                    mirror_leads: false,
                    floor: Mark::default(),
                });
            };
            let (state, statements) = (this.state.get(), this.statements());
            trust::judge_copies(
                &Copies { flash, mirror },
                &state.evidence(&statements),
                &this.config.take_over,
            )
        };
        let mut verdict = judge(self);
        // The flash's other volumes are taken over too, though they are not served now.
        let needs_all =
            self.config.take_over.is_wanted || !verdict.as_ref().is_ok_and(|c| !c.mirror_leads);
        if needs_all && self.others.is_none() {
            let mut others = Vec::new();
            for (name, origin, identity) in self.other_origins() {
                let heard = Heard::seek(self.devices, name, origin, identity).await;
                if let Some(origin) = heard.origin() {
                    let _images = self.devices.machine().images();
                    self.state.learn_from_image(origin).await?;
                }
                self.keeper.add_post(heard.post.clone());
                others.push(heard);
            }
            self.others = Some(others);
            verdict = judge(self);
        }
        let choice = verdict?;
        match self.in_hand.failure.take_if(|_| !choice.mirror_leads) {
            Some(failure) => Err(self.refuse_failed_flash(failure)),
            None => Ok(choice),
        }
    }

    /// Points to the mirror, where that may have what the flash had.
    fn refuse_failed_flash(&self, failure: anyhow::Error) -> anyhow::Error {
        let (state, other) = (self.state.get(), self.in_hand.other.as_ref());
        let away = other
            .filter(|other| other.is_faulty)
            .map(|other| other.name.as_str());
        match away.filter(|_| state.pairs.iter().any(|pair| pair.current_mirror() == away)) {
            Some(device) => {
                let problem = format!("{failure:#}, and its mirror is away");
                Refusal::new(
                    problem,
                    [Step::BringBack {
                        device: device.into(),
                    }],
                )
                .into()
            }
            None => failure,
        }
    }

    async fn attempt(&self, choice: Choice, rescue: bool, accept_damage: bool) -> Result<Started> {
        let options = CacheOptions {
            ledger: Some(self.keeper.clone()),
            rescue,
            may_grow: self.purpose == Purpose::Serving,
            accept_damage,
            ..self
                .in_hand
                .options(self.devices, self.config, choice.mirror_leads)
        };
        let recovery = Cache::recover(self.devices.runtime(), options).await?;
        let (own, other) = (self.in_hand.own.as_ref(), self.in_hand.other.as_ref());
        let lead = if choice.mirror_leads { other } else { own };
        if !accept_damage {
            recovery.check_whole()?;
        }
        let admissions = self
            .admit(&recovery, lead.map_or("none", |lead| &lead.name))
            .await?;
        if !choice.mirror_leads && self.purpose == Purpose::Serving {
            self.check_mirror(recovery.cache())?;
        }
        if let Some(own) = own.filter(|_| self.config.take_over.is_wanted) {
            self.adopt_before_take_over(recovery.cache(), &own.name)
                .await?;
        }
        // Before the flash can forget a volume, or fail.
        let entries = recovery.cache().absent_volumes().into_iter();
        self.state
            .attributes
            .learn(entries.map(|entry| (entry.id, entry.attributes)).collect())
            .await?;
        self.begin_pair(lead.and_then(|lead| lead.label.as_ref()));
        Ok((recovery.start(choice.floor).await?, admissions))
    }

    async fn admit(
        &self,
        recovery: &Recovery,
        flash: &str,
    ) -> Result<Vec<Option<Result<Admission>>>> {
        let court = Court {
            cache: recovery.cache(),
            flash: flash.to_owned(),
            entries: recovery.cache().absent_volumes(),
            state: self.state.get(),
            take_over: &self.config.take_over,
            is_name_taken: &|name| {
                self.wanted
                    .first()
                    .is_some_and(|w| w.neighbours.contains(name))
            },
        };
        let mut hearings = Vec::new();
        for (wanted, heard) in self.wanted.iter().zip(&self.heard) {
            let court = &court;
            hearings.push(async move { Some(wanted.judge(court, heard.as_ref().ok()?).await) });
        }
        let (mut admissions, mut specs) = (Vec::new(), Vec::new());
        for (wanted, verdict) in self.wanted.iter().zip(join_all(hearings).await) {
            let verdict = verdict
                .map(|verdict| unless_fatal(wanted, verdict))
                .transpose()?;
            if let Some(Ok(admission)) = &verdict
                && admission.forget.is_empty()
            {
                let id = admission
                    .id
                    .unwrap_or(crate::records::Id(self.devices.runtime().random_id()));
                specs.push(wanted.spec(admission, id, self.state));
            }
            admissions.push(verdict);
        }
        let claimants: Vec<_> = self
            .wanted
            .iter()
            .map(|wanted| wanted.claimant(&court))
            .collect();
        trust::check_acquainted(
            &claimants,
            &court.entries,
            &court.state.evidence(&[]),
            flash,
        )?;
        court.cache.check_specs(&specs)?;
        Ok(admissions)
    }

    /// A take-over that is cut short must not leave this machine free to serve the bare origins.
    async fn adopt_before_take_over(&self, cache: &Cache, flash: &str) -> Result<()> {
        let is_moved = |entry: &KnownVolume| {
            let stored = &entry.stored;
            (self.wanted.iter()).any(|w| {
                w.config.name == stored.name && w.origin.identity != stored.origin_identity
            })
        };
        let mut entries = cache.absent_volumes();
        entries.retain(|entry| !is_moved(entry));
        let heard = self
            .heard
            .iter()
            .flatten()
            .chain(self.others.iter().flatten());
        adopt(
            self.state,
            &entries,
            flash,
            (heard.collect(), &self.config.take_over),
        )
        .await
    }

    /// A device that was never this server's mirror is more likely a mistake. One that was, and is
    /// still needed, is only left alone.
    fn check_mirror(&self, cache: &Cache) -> Result<()> {
        let (Some(own), Some(other)) = (cache.mark(), &self.in_hand.other) else {
            return Ok(());
        };
        let state = self.state.get();
        let was_ours = |label: &&FlashLabel| {
            let pair = state
                .pairs
                .find(label.mark.cache)
                .filter(|_| label.mark.cache != own.cache);
            pair.is_some_and(|pair| {
                pair.mirror.as_ref() == Some(&other.name) && label.mark <= pair.highest()
            })
        };
        match other.label.as_ref().filter(|label| !was_ours(label)) {
            Some(label) => Ok(trust::check_overwriting(
                own,
                &other.name,
                label,
                &state.evidence(&[]),
            )?),
            None => Ok(()),
        }
    }

    fn begin_pair(&self, label: Option<&FlashLabel>) {
        let (state, statements) = (self.state.get(), self.statements());
        let (evidence, take_over) = (state.evidence(&statements), self.config.take_over.is_wanted);
        let found = label.and_then(|label| {
            let was_mirrored = evidence.was_mirrored(label);
            let known = evidence.latest_pair(label.mark.cache).cloned();
            let new = || Pair {
                mark: Mark {
                    cache: label.mark.cache,
                    ..Mark::default()
                },
                ..Pair::default()
            };
            // Another server's names for the devices mean nothing here.
            let found = known.or_else(|| (was_mirrored || label.role != Role::Alone).then(new))?;
            Some(Pair {
                was_mirrored,
                flash: None,
                mirror: None,
                ..found
            })
        });
        let is_paired = take_over || self.in_hand.other.is_some();
        self.keeper
            .begin_pair(found.or_else(|| is_paired.then(Pair::default)), take_over);
    }
}
