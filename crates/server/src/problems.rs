//! What needs an operator, each as a line that says what to do.

use hotplate_cache::{CacheStatus, VolumeStatus};
use hotplate_device::Health;
use hotplate_flash::{MemberState, MemberStatus, StoredVolume};

use crate::output::bytes;
use crate::status::{AwaitedCache, ExportStatus, FailedVolume, Status};

pub fn problems(status: &Status) -> Vec<String> {
    let Status { cache, server } = status;
    let failed = |FailedVolume { name, error }: &_| format!("volume {name} is not served: {error}");
    let mut problems = of_flash(cache);
    problems.extend(status.volumes().flat_map(of_volume));
    problems.extend(server.failed_volumes.iter().map(failed));
    problems.extend(cache.absent_volumes.iter().filter_map(absent_warning));
    problems.extend(server.awaited_caches.iter().map(awaited_warning));
    problems
}

fn failure(health: &Health) -> Option<String> {
    health.last_error.clone().filter(|_| health.failing)
}

fn of_flash(cache: &CacheStatus) -> Vec<String> {
    let mut problems = Vec::new();
    if cache.mirror.as_ref().is_some_and(|mirror| mirror.leads) {
        // The mirror's own line says it all.
    } else if cache.flash_failed {
        let why = cache
            .flash_health
            .last_error
            .as_deref()
            .unwrap_or("it has failed");
        problems.push(format!(
            "the flash was given up ({why}); `hotplate flash attach DEVICE` takes a new one"
        ));
    } else {
        problems.extend(cache.flash_devices.iter().filter_map(of_member));
    }
    problems.extend(cache.mirror.as_ref().and_then(crate::mirror::problem));
    if let count @ 1.. = cache.checksum_errors {
        problems.push(format!(
            "{count} blocks came back wrong from flash; replace it if the number grows"
        ));
    }
    problems
}

fn of_member(member: &MemberStatus) -> Option<String> {
    let (device, lost) = (&member.device, bytes(member.lost_bytes));
    match member.state {
        MemberState::Failed if member.lost_bytes > 0 => Some(format!(
            "flash {device} has failed with {lost} of dirty data; mend it and restart the server, or give that up with `hotplate flash remove --force {device}`"
        )),
        MemberState::Failed => Some(format!(
            "flash {device} has failed, and its dirty data is moving to the others"
        )),
        _ => failure(&member.health)
            .map(|why| format!("{why}; run `hotplate drain`, and check the flash")),
    }
}

fn of_volume((volume, export): (&VolumeStatus, &ExportStatus)) -> Vec<String> {
    let name = &volume.name;
    let failing = failure(&volume.origin_health);
    let mut problems =
        Vec::from_iter(failing.map(|why| format!("volume {name}: {why}; mend its origin")));
    if volume.lost_bytes > 0 {
        let lost = bytes(volume.lost_bytes);
        problems.push(format!(
            "volume {name} has lost {lost}, which cannot be read until it is overwritten; \
             `hotplate volume lost {name}` lists it"
        ));
    }
    if export.reservations.unreadable {
        problems.push(format!(
            "volume {name} has unreadable reservations; run `hotplate volume clear-reservations \
             {name}`"
        ));
    }
    problems
}

/// What to tell the operator of an absent volume, if it has dirty data.
pub fn absent_warning(absent: &StoredVolume) -> Option<String> {
    let (name, dirty) = (&absent.name, bytes(absent.dirty_bytes));
    (absent.dirty_bytes > 0).then(|| {
        format!(
            "volume {name} is not served, but the flash keeps {dirty} of its dirty data; \
             configure it again, or run `hotplate drain {name}`"
        )
    })
}

fn awaited_warning(awaited: &AwaitedCache) -> String {
    let (volume, origin, flash) = (&awaited.volume, &awaited.origin, &awaited.flash);
    format!(
        "origin {origin} may have dirty data on flash {flash}, which is not in use; stop the \
         server and run `hotplate drain --flash {flash}`, or `hotplate abandon {volume}`"
    )
}
