//! A table with a place for each volume.

use std::ops::{Index, IndexMut};

use crate::units::VolumeId;

pub struct PerVolume<T> {
    by_id: Vec<Option<Box<T>>>,
    count: usize,
}

impl<T> Default for PerVolume<T> {
    fn default() -> Self {
        Self {
            by_id: Vec::new(),
            count: 0,
        }
    }
}

impl<T> PerVolume<T> {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn get(&self, id: VolumeId) -> Option<&T> {
        self.by_id.get(usize::from(id.0))?.as_deref()
    }

    pub fn get_mut(&mut self, id: VolumeId) -> Option<&mut T> {
        self.by_id.get_mut(usize::from(id.0))?.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (VolumeId, &T)> {
        let numbered = (0..=u16::MAX).map(VolumeId).zip(&self.by_id);
        numbered.filter_map(|(id, item)| Some((id, item.as_deref()?)))
    }

    pub fn ids(&self) -> Vec<VolumeId> {
        self.iter().map(|(id, _)| id).collect()
    }

    pub fn insert(&mut self, id: VolumeId, item: T) {
        let at = usize::from(id.0);
        (self.by_id).resize_with(self.by_id.len().max(at + 1), || None);
        let old = self.by_id[at].replace(Box::new(item));
        assert!(old.is_none(), "two volumes have one number");
        self.count += 1;
    }

    pub fn remove(&mut self, id: VolumeId) -> Option<T> {
        let item = self.by_id.get_mut(usize::from(id.0))?.take()?;
        self.count -= 1;
        Some(*item)
    }
}

impl<T> Index<VolumeId> for PerVolume<T> {
    type Output = T;

    fn index(&self, id: VolumeId) -> &T {
        self.get(id).expect("a volume outlives its work")
    }
}

impl<T> IndexMut<VolumeId> for PerVolume<T> {
    fn index_mut(&mut self, id: VolumeId) -> &mut T {
        self.get_mut(id).expect("a volume outlives its work")
    }
}
