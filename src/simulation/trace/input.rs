//! Unpacks gzip and zstd, which are known by their first bytes.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

/// How much of a file is looked at to tell what it is.
const START_BYTES: u64 = 1536;

pub(super) type Input<'a> = Box<dyn Read + 'a>;

/// The first bytes of what `input` holds, and all of it.
pub(super) fn unpack<'a>(input: impl Read + 'a) -> io::Result<(Vec<u8>, Input<'a>)> {
    let (start, input) = peek(Box::new(input))?;
    let refuse = |format| {
        Err(io::Error::other(format!(
            "it is {format}, and only gzip and zstd are unpacked here; unpack it"
        )))
    };
    match start[..] {
        [0x1f, 0x8b, 8, ..] => peek(Box::new(MultiGzDecoder::new(input))),
        // The second is a frame of metadata, with which `pzstd` begins.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let source = BufReader::new(input);
            peek(Box::new(Zstd { source, decoder: FrameDecoder::new(), is_in_frame: false }))
        }
        [b'P', b'K', 3, 4, ..] => refuse("a zip archive or a spreadsheet, and not CSV"),
        [0xfd, b'7', b'z', b'X', ..] => refuse("xz"),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => refuse("bzip2"),
        _ => Ok((start, input)),
    }
}

fn peek(mut input: Input<'_>) -> io::Result<(Vec<u8>, Input<'_>)> {
    let mut start = Vec::new();
    input.by_ref().take(START_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Any number of zstd frames, end to end. The decoder refuses a window of over 128 MiB.
struct Zstd<'a> {
    source: BufReader<Input<'a>>,
    decoder: FrameDecoder,
    is_in_frame: bool,
}

impl Zstd<'_> {
    /// Reads the header of the next frame, or passes over one that has no data.
    fn begin_frame(&mut self) -> io::Result<()> {
        match self.decoder.reset(&mut self.source) {
            Ok(()) => self.is_in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let skipped =
                    io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink())?;
                if skipped < length.into() {
                    return Err(unreadable("it is cut short"));
                }
            }
            Err(cause) => return Err(unreadable(cause)),
        }
        Ok(())
    }
}

impl Read for Zstd<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.is_in_frame {
                if self.source.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.begin_frame()?;
            } else if self.decoder.can_collect() > 0 {
                return self.decoder.read(buffer);
            } else if self.decoder.is_finished() {
                let stored = self.decoder.get_checksum_from_data();
                if stored.is_some() && stored != self.decoder.get_calculated_checksum() {
                    return Err(unreadable("its checksum is wrong"));
                }
                self.is_in_frame = false;
            } else {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                self.decoder.decode_blocks(&mut self.source, one_block).map_err(unreadable)?;
            }
        }
    }
}

fn unreadable(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("the zstd data cannot be unpacked: {cause}"))
}
