//! A request's message, compressed or not.

use std::io::{self, Read};

use bytes::Bytes;
use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};

/// More than any request of ours, and a stop to an answer that would inflate without end.
const MESSAGE_BYTES: u64 = 4 * 1024 * 1024;

pub(crate) struct Payload {
    pub(crate) bytes: Bytes,
    pub(crate) is_gzip: bool,
}

impl Payload {
    /// The same message, compressed if `gzip` and not otherwise.
    pub(crate) fn with_gzip(self, gzip: bool) -> io::Result<Self> {
        let mut bytes = Vec::new();
        match (self.is_gzip, gzip) {
            (false, true) => {
                GzEncoder::new(&*self.bytes, Compression::default()).read_to_end(&mut bytes)?
            }
            (true, false) => {
                GzDecoder::new(&*self.bytes).take(MESSAGE_BYTES).read_to_end(&mut bytes)?
            }
            _ => return Ok(self),
        };
        Ok(Self { bytes: bytes.into(), is_gzip: gzip })
    }
}
