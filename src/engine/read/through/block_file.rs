//! A block that is sent from its tier's file.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use terrace_tiers::{FileBody, Result, SendFile};

use super::blocks::BlockObject;

/// If the file is damaged or gone by the time that it is sent, the block is loaded again.
pub(super) struct BlockFile {
    pub file: Arc<dyn FileBody>,
    pub object: Arc<BlockObject>,
    pub index: u64,
}

impl FileBody for BlockFile {
    fn send(&self, range: Range<u64>, send: SendFile<'_>) -> Option<io::Result<usize>> {
        self.file.send(range, send)
    }

    fn check(&self, range: Range<u64>) -> bool {
        self.file.check(range)
    }

    fn read(self: Arc<Self>, range: Range<u64>) -> BoxFuture<'static, Result<Bytes>> {
        Box::pin(async move {
            if let Ok(bytes) = Arc::clone(&self.file).read(range.clone()).await {
                return Ok(bytes);
            }
            let block = self.object.load(self.index..self.index + 1, true).swap_remove(0);
            let (_, bytes) = block.wait().await.map_err(|fault| fault.cause)?;
            Ok(bytes.slice(range.start as usize..range.end as usize))
        })
    }
}
