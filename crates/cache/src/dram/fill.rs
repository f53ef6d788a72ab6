//! A read from the origin that is under way.

use async_lock::OnceCell;
use bytes::Bytes;
use hotplate_export::IoError;
use hotplate_flash::{Block, Blocks, Sectors};

/// A block's newest data, and which sectors of it are valid.
pub(crate) type Filled = (Bytes, Sectors);

/// Neighbours that are being read from the origin. Every reader of them waits for it.
pub(crate) struct Fill {
    pub blocks: Blocks,
    /// The volume's size when the read began.
    pub size: u64,
    /// Handed to the readers directly, since the frames may be evicted before they run.
    result: OnceCell<Result<Vec<Filled>, IoError>>,
}

impl Fill {
    pub fn new(blocks: Blocks, size: u64) -> Self {
        Self {
            blocks,
            size,
            result: OnceCell::new(),
        }
    }

    pub async fn wait_for(&self, block: Block) -> Result<&Filled, &IoError> {
        let result = self.result.wait().await.as_ref();
        result.map(|filled| &filled[self.blocks.index_of(block)])
    }

    pub async fn finish(&self, result: Result<Vec<Filled>, IoError>) {
        let is_first = self.result.set(result).await.is_ok();
        assert!(is_first, "a fill has ended twice");
    }
}
