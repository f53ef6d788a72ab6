//! An administrator who changes things while the clients work.

use crate::life::name_of;
use hotplate_flash::Error as Refusal;
use std::time::Duration;

use fastrand::Rng;
use hotplate_cache::{Cache, Error, VolumeSettings};
use hotplate_export::IoError;

use crate::faults::Weather;
use crate::life::Life;
use crate::model::{ORIGINAL, SECTOR};
use crate::setup::{SPARE_SECTORS, draw_settings, pick};

pub async fn run(life: &Life<'_>, cache: &Cache, mut rng: Rng) {
    for _ in 0..pick(&mut rng, &[0, 1, 4]) {
        life.runtime
            .sleep(life.setup.origin_delay * rng.u32(..20) + Duration::from_micros(rng.u64(..500)))
            .await;
        let index = rng.usize(..life.setup.volume_sectors.len());
        let volume = life.volume(index);
        let result = match rng.u8(..if life.setup.is_pooled { 11 } else { 8 }) {
            0 | 1 => {
                // A client could not tell which of two settings its write was made under.
                let write_cache = volume.info().write_cache;
                volume
                    .configure(VolumeSettings {
                        write_cache,
                        ..draw_settings(&mut rng)
                    })
                    .await
            }
            2 => drain(life, index).await,
            3 => grow(life, index, rng.u64(1..10)).await,
            4 => {
                volume
                    .set_attribute("note", Some("x".repeat(rng.usize(..6000))))
                    .await
            }
            5 if cache.status().flash_failed || cache.id().is_none() => {
                life.replace_flash(cache).await
            }
            5 => Ok(()),
            8..11 => change_ssds(life, cache, &mut rng).await,
            kind => {
                let left = if kind == 6 {
                    cache.detach(&volume).await
                } else {
                    cache.remove(&volume).await
                };
                if volume.status().size_bytes == 0 {
                    life.runtime
                        .sleep(Duration::from_millis(rng.u64(..50)))
                        .await;
                    left.and(
                        cache
                            .attach(life.spec(cache, index, &mut rng))
                            .await
                            .map(|volume| life.set_volume(index, volume)),
                    )
                } else {
                    left
                }
            }
        };
        match result {
            Ok(()) | Err(Error::Io(IoError::Closed)) => {}
            // A volume whose origin hangs is not attached.
            Err(Error::Io(IoError::Device(error)))
                if error.action == "reaching" && life.weather == Weather::OriginHangs => {}
            Err(Error::Io(cause) | Error::Undrained { cause, .. }) => life.tolerate(&cause),
            Err(Error::LostData { .. }) if life.weather == Weather::MemberDies => {}
            Err(Error::LostData { ranges, .. }) => life.tolerate(&IoError::Lost {
                offset: ranges[0].start,
            }),
            Err(Error::RescueUnderWay) => {}
            Err(error) => panic!("{error}"),
        }
    }
}

/// A drain is a flush too.
async fn drain(life: &Life<'_>, index: usize) -> Result<(), Error> {
    let began = life.model(index).tick();
    life.volume(index).drain().await?;
    life.model(index).end_flush(began);
    Ok(())
}

async fn grow(life: &Life<'_>, index: usize, sectors: u64) -> Result<(), Error> {
    let origin = &life.origins[index];
    let old = origin.size() / SECTOR as u64;
    let new = (old + sectors).min(life.setup.volume_sectors[index] + SPARE_SECTORS);
    origin.resize(new * SECTOR as u64);
    origin.poke(old * SECTOR as u64, &ORIGINAL.bytes(index, old..new));
    life.volume(index).grow().await.map(drop)
}

async fn change_ssds(life: &Life<'_>, cache: &Cache, rng: &mut Rng) -> Result<(), Error> {
    let members = cache.status().flash_devices;
    let change = async {
        if life.flash.borrow().len() < 4 && (members.len() < 2 || rng.bool()) {
            let ssd = life.blank_flash(rng.u64(14..30));
            life.flash.borrow_mut().push(ssd.clone());
            return cache.add_flash(&life.ssd(&ssd)).await;
        }
        // The one that is left might be the one that dies.
        let Some(member) = rng
            .choice(&members)
            .filter(|_| life.weather != Weather::MemberDies)
        else {
            return Ok(());
        };
        cache.remove_flash(&member.device, false).await?;
        life.flash
            .borrow_mut()
            .retain(|ssd| name_of(ssd) != member.device);
        Ok(())
    };
    // An origin that fails may keep dirty data from leaving.
    match life.runtime.within(Duration::from_secs(300), change).await {
        None => assert!(
            life.weather.fails_requests() || life.weather == Weather::OriginHangs,
            "it does not end"
        ),
        Some(Err(Error::Flash(
            Refusal::Unfit { .. } | Refusal::MirrorNotCurrent | Refusal::CopiesChanging,
        ))) => {}
        Some(Err(Error::Flash(Refusal::Stranded { .. }))) => assert!(life.weather.fails_flash()),
        Some(result) => return result,
    }
    Ok(())
}
