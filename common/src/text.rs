//! Text files in whatever encoding and line ends they were saved with.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    Encoding, MACINTOSH, UTF_16BE, UTF_16LE, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1253,
};
use unicode_normalization::UnicodeNormalization;

/// Decodes a file, with `\n` for every line end.
///
/// A code page cannot be told from its bytes, so the one in which most of the `expected` names
/// appear is taken. A wrong guess garbles only names, which then fail to match and are reported.
pub fn decode(bytes: &[u8], expected: &[&str]) -> String {
    let text = match (bytes, Encoding::for_bom(bytes)) {
        ([0xff, 0xfe, 0, 0, rest @ ..], _) => utf_32(rest, u32::from_le_bytes),
        ([0, 0, 0xfe, 0xff, rest @ ..], _) => utf_32(rest, u32::from_be_bytes),
        (_, Some((encoding, mark))) => encoding.decode_without_bom_handling(&bytes[mark..]).0.into_owned(),
        (_, None) => unmarked(bytes, expected).decode_without_bom_handling(bytes).0.into_owned(),
    };
    // A second mark comes from joining files, and Ctrl-Z ends those of DOS.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    // macOS may save an accent apart from its letter.
    let text: String = if text.is_ascii() { text.to_owned() } else { text.nfc().collect() };
    if text.contains('\r') {
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text
    }
}

fn utf_32(bytes: &[u8], read: fn([u8; 4]) -> u32) -> String {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|unit| char::from_u32(read(*unit)).unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

fn unmarked(bytes: &[u8], expected: &[&str]) -> &'static Encoding {
    let start = &bytes[..bytes.len().min(1 << 16)];
    // Mostly ASCII text in UTF-16 has a zero in every other byte.
    let mostly_zero = |offset: usize| {
        4 * start.iter().skip(offset).step_by(2).filter(|byte| **byte == 0).count() > start.len()
    };
    if mostly_zero(1) || mostly_zero(0) {
        return if mostly_zero(1) { UTF_16LE } else { UTF_16BE };
    }
    // A code page seldom forms valid UTF-8 by chance, so a few stray bytes do not make it one.
    let count = |(valid, stray), chunk: std::str::Utf8Chunk| {
        (valid + chunk.valid().len() - chunk.valid().chars().count(), stray + chunk.invalid().len())
    };
    let (valid, stray) = bytes.utf8_chunks().fold((0, 0), count);
    if stray == 0 || valid > stray {
        return encoding_rs::UTF_8;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(start, start.len() == bytes.len());
    // The detector needs whole words. A lone °, µ or é is far more often Western.
    let has_words = start.windows(3).any(|run| !run.iter().any(u8::is_ascii));
    let guess = detector.guess(None, Utf8Detection::Deny);
    let candidates = [
        if has_words { guess } else { WINDOWS_1252 },
        guess,
        WINDOWS_1252,
        WINDOWS_1250,
        WINDOWS_1251,
        WINDOWS_1253,
        MACINTOSH,
    ];
    let names_found = |encoding: &&'static Encoding| {
        let text = encoding.decode_without_bom_handling(start).0;
        expected.iter().filter(|name| !name.is_ascii() && text.contains(**name)).count()
    };
    candidates.into_iter().rev().max_by_key(names_found).unwrap_or(WINDOWS_1252)
}
