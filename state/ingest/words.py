"""The words of a text, in any script."""

import unicodedata

import regex

_LONGEST = 40
_READ = 4_000
"""Characters. The first words of a long text tell enough."""
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_TOKENS = regex.compile(
    rf"https?://\S+|<[a-z/][^<>]*>|&\w+;|([{_UNSPACED}]+)|([#@]?[\w--[{_UNSPACED}]]+)|(\p{{ExtPict}})",
    regex.VERSION1,
)
"""Links and markup are matched only to be passed over."""
_CHARACTERS = regex.compile(r"\X")


def words_of(text: str, most: int) -> list[str]:
    """The first distinct words. In scripts without spaces, every two neighbours are a word."""
    found: list[str] = []
    plain = unicodedata.normalize("NFKC", text[:_READ]).casefold()
    for unspaced, word, picture in _TOKENS.findall(plain):
        if unspaced:
            characters = _CHARACTERS.findall(unspaced)
            found += [*map(str.__add__, characters, characters[1:])] or characters
        elif picture or (1 < len(word) <= _LONGEST and not word.isdecimal()):
            found.append(picture or word)
    return list(dict.fromkeys(found))[:most]
