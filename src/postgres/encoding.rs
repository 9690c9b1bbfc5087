//! As much of the client's encoding as it takes to find character boundaries.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    SingleByte,
    /// The EUC family, whose multibyte characters hold no ASCII byte. The field is the length after byte 0x8E.
    Euc(usize),
    ShiftJis,
    /// BIG5, GBK, UHC and JOHAB.
    DoubleByte,
    Gb18030,
}

impl Encoding {
    /// From the name that the server reports for `client_encoding`.
    pub fn named(name: &[u8]) -> Self {
        match name {
            b"UTF8" | b"UNICODE" => Self::Utf8,
            b"EUC_TW" => Self::Euc(4),
            b"EUC_JP" | b"EUC_JIS_2004" | b"EUC_KR" | b"EUC_CN" => Self::Euc(2),
            b"SJIS" | b"SHIFT_JIS_2004" => Self::ShiftJis,
            b"BIG5" | b"GBK" | b"UHC" | b"JOHAB" => Self::DoubleByte,
            b"GB18030" => Self::Gb18030,
            _ => Self::SingleByte,
        }
    }

    /// The bytes of each character in turn.
    pub fn characters(self, mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let length = match (self, *text.first()?) {
                (Self::SingleByte, _) | (_, ..0x80) | (Self::ShiftJis, 0xA1..=0xDF) => 1,
                (Self::Utf8, lead) => lead.leading_ones() as usize,
                (Self::Euc(length), 0x8E) => length,
                (Self::Euc(_), 0x8F) => 3,
                (Self::Gb18030, _) if text.get(1).is_some_and(u8::is_ascii_digit) => 4,
                _ => 2,
            };
            text.split_off(..length.min(text.len()))
        })
    }

    /// The text with the high bit set on every byte of a multibyte character, and offsets unchanged.
    ///
    /// In Shift JIS and its kin a character can end in the byte of a backslash. The server converts before it lexes,
    /// so we must not see that backslash either.
    pub fn masked(self, text: &[u8]) -> Cow<'_, [u8]> {
        if !matches!(self, Self::ShiftJis | Self::DoubleByte | Self::Gb18030) || text.is_ascii() {
            return Cow::Borrowed(text);
        }
        let mask = |character: &[u8]| if character.len() > 1 { 0x80 } else { 0 };
        self.characters(text).flat_map(|character| character.iter().map(move |byte| byte | mask(character))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trailing_backslash_byte_is_masked() {
        assert_eq!(*Encoding::ShiftJis.masked(b"E'\x95\x5c' \\"), *b"E'\x95\xdc' \\");
        assert_eq!(*Encoding::SingleByte.masked(b"E'\x95\x5c'"), *b"E'\x95\x5c'");
    }

    #[test]
    fn characters_are_counted_in_the_encoding() {
        assert_eq!(Encoding::Utf8.characters("aé€😀".as_bytes()).count(), 4);
        assert_eq!(Encoding::ShiftJis.characters(b"a\xb1\x95\x5c\x95").count(), 4);
    }
}
