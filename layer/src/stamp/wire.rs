//! The format's smallest parts, numbers and runs of bytes, in and out.

use crate::base::limits::STAMP_BYTES;

const LONGEST_NUMBER: usize = 10;

/// Room for one stamp, on the stack. What does not fit is lost, and leaves it over the limit.
pub(super) struct Output {
    buffer: [u8; STAMP_BYTES + LONGEST_NUMBER],
    len: usize,
}

impl Output {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self { buffer: [0; STAMP_BYTES + LONGEST_NUMBER], len: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    pub(super) fn written(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.len.min(STAMP_BYTES)]
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        let start = self.len;
        self.len += bytes.len();
        if let Some(room) = self.buffer.get_mut(start..self.len) {
            room.copy_from_slice(bytes);
        }
    }

    #[inline(always)]
    pub(super) fn number(&mut self, value: u64) {
        let start = self.len;
        if start > STAMP_BYTES {
            return;
        }
        let room = &mut self.buffer[start..start + LONGEST_NUMBER];
        if value < 0x80 {
            room[0] = value as u8;
            self.len = start + 1;
        } else if value < 1 << 14 {
            room[..2].copy_from_slice(&[value as u8 | 0x80, (value >> 7) as u8]);
            self.len = start + 2;
        } else if value < 1 << 21 {
            let bytes = [value as u8 | 0x80, (value >> 7) as u8 | 0x80, (value >> 14) as u8];
            room[..3].copy_from_slice(&bytes);
            self.len = start + 3;
        } else {
            self.len = start + write_long_number(room, value);
        }
    }

    #[inline(always)]
    pub(super) fn count(&mut self, count: usize) {
        self.number(count as u64);
    }

    #[inline(always)]
    pub(super) fn signed(&mut self, value: i64) {
        self.number(((value << 1) ^ (value >> 63)) as u64);
    }
}

/// Gives its length.
#[inline(never)]
fn write_long_number(room: &mut [u8], mut value: u64) -> usize {
    for (index, byte) in room.iter_mut().enumerate().take(LONGEST_NUMBER) {
        if value < 0x80 {
            *byte = value as u8;
            return index + 1;
        }
        *byte = value as u8 | 0x80;
        value >>= 7;
    }
    LONGEST_NUMBER
}

/// The bytes that are still to read. Each method gives `None` for bytes that break the format.
pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl<'a> Input<'a> {
    #[inline(always)]
    pub(super) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    #[inline(always)]
    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    #[inline(always)]
    pub(super) fn number(&mut self) -> Option<u64> {
        let low = |byte: u8| u64::from(byte & 0x7f);
        // Three bytes hold two seconds, so few numbers are longer.
        let (value, rest) = match *self.0 {
            [a @ ..0x80, ref rest @ ..] => (a.into(), rest),
            [a, b @ ..0x80, ref rest @ ..] => (low(a) | low(b) << 7, rest),
            [a, b, c @ ..0x80, ref rest @ ..] => (low(a) | low(b) << 7 | low(c) << 14, rest),
            _ => long_number(self.0)?,
        };
        self.0 = rest;
        Some(value)
    }

    #[inline(always)]
    pub(super) fn at_most(&mut self, limit: u64) -> Option<u64> {
        self.number().filter(|&value| value <= limit)
    }

    #[inline(always)]
    pub(super) fn index(&mut self) -> Option<usize> {
        self.number()?.try_into().ok()
    }

    #[inline(always)]
    pub(super) fn signed(&mut self) -> Option<i64> {
        let zigzag = self.number()?;
        Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }
}

#[inline(never)]
fn long_number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let mut value = 0;
    for (index, &byte) in bytes.iter().take(LONGEST_NUMBER).enumerate() {
        value |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return (index + 1 < LONGEST_NUMBER || byte <= 1).then(|| (value, &bytes[index + 1..]));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_come_back_whole_or_not_at_all() {
        for value in (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit]).chain([u64::MAX]) {
            let mut output = Output::new();
            output.number(value);
            let written = &*output.written();
            let mut input = Input(written);
            assert_eq!((input.number(), input.0.len()), (Some(value), 0));
            assert_eq!(Input(&written[..written.len() - 1]).number(), None);
        }
        assert_eq!(Input(&[[0xff; 9].as_slice(), &[2]].concat()).number(), None);
    }

    #[test]
    fn what_does_not_fit_leaves_the_output_over_the_limit() {
        for room in 0..12 {
            let mut output = Output::new();
            output.bytes(&vec![7; STAMP_BYTES - room]);
            output.number(u64::MAX);
            output.number(1);
            output.bytes(&[1]);
            assert!(output.len() > STAMP_BYTES);
        }
    }
}
