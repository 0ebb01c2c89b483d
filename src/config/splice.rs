//! Changing the lists of disks in a configuration's text.
//!
//! The parser tells where each value stands, and only those bytes are changed. Printing a parsed document
//! again, even with a library that keeps comments, would change line ends and the order of dotted keys.
//!
//! Disks are named by position: the cloud's in the file, and the disk's in its cloud. Each function returns
//! None if the text has no such place. The `[fast]` table counts as one more cloud, after the last.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

type Span = Range<usize>;

/// Appends `written`, which is a TOML string, to a cloud's disks, in the manner of the list.
pub(super) fn append_disk(text: &str, cloud: usize, written: &str) -> Option<String> {
    let page = Page::new(text);
    let Cloud { list, disks, .. } = page.cloud(cloud)?;
    let last = disks.last()?;
    if list == *last {
        return Some(page.with(vec![(list, format!("[{}, {written}]", &text[last.clone()]))]));
    }
    let (line, comma) = (page.lines_of(last), page.comma_after(last));
    let has_own_line = page.plain[line.start..last.start].trim().is_empty()
        && line.end < list.end
        && comma.as_ref().is_none_or(|comma| comma.end < line.end);
    if !has_own_line {
        return Some(page.with(vec![(last.end..last.end, format!(", {written}"))]));
    }
    let (indent, whole_line) = (&text[line.start..last.start], &text[line.clone()]);
    let line_end = &whole_line[whole_line.trim_end_matches(['\r', '\n']).len()..];
    let (after_last, after_new) = if comma.is_some() { ("", ",") } else { (",", "") };
    Some(page.with(vec![
        (last.end..last.end, after_last.to_owned()),
        (line.end..line.end, format!("{indent}{written}{after_new}{line_end}")),
    ]))
}

pub(super) fn replace_disk(text: &str, cloud: usize, disk: usize, written: &str) -> Option<String> {
    let page = Page::new(text);
    let span = page.cloud(cloud)?.disks.get(disk)?.clone();
    Some(page.with(vec![(span, written.to_owned())]))
}

/// The cloud must keep another disk.
pub(super) fn remove_disk(text: &str, cloud: usize, disk: usize) -> Option<String> {
    let page = Page::new(text);
    page.without_entry(&page.cloud(cloud)?.disks, disk)
}

/// The file must keep another cloud.
pub(super) fn remove_cloud(text: &str, cloud: usize) -> Option<String> {
    let page = Page::new(text);
    let clouds = page.clouds()?;
    let Cloud { table, keys, .. } = clouds.get(cloud)?;
    if page.plain[table.clone()].starts_with('{') {
        return page.without_entry(&Vec::from_iter(clouds.iter().map(|cloud| cloud.table.clone())), cloud);
    }
    let mut header = page.with_blanks(table);
    // The empty line that set the table apart goes with it.
    if let Some(above) =
        page.plain[..header.start].strip_suffix('\n').map(|above| above.trim_end_matches(' '))
        && above.ends_with('\n')
    {
        header.start = above.len();
    }
    let cuts = keys.iter().map(|key| page.with_blanks(key)).chain([header]);
    Some(page.with(cuts.map(|cut| (cut, String::new())).collect()))
}

/// How the disk at this position is written, without its quotes.
pub(super) fn written_disk(text: &str, cloud: usize, disk: usize) -> Option<&str> {
    Some(text[Page::new(text).cloud(cloud)?.disks.get(disk)?.clone()].trim_matches(['"', '\'']))
}

/// Where a cloud's parts stand in the text.
struct Cloud {
    /// The `[[cloud]]` header, or all of an inline table.
    table: Span,
    /// Each key with its value.
    keys: Vec<Span>,
    /// The value of `disks`, which may be a lone disk.
    list: Span,
    disks: Vec<Span>,
}

struct Page<'a> {
    text: &'a str,
    /// The text as the parser takes it, with every byte at the same offset: each line ends in `\n`, and the
    /// marks that editors add are spaces.
    plain: String,
}

fn entries<'a, 'i>(value: &'a Spanned<DeValue<'i>>) -> &'a [Spanned<DeValue<'i>>] {
    match value.get_ref() {
        DeValue::Array(entries) => entries,
        _ => std::slice::from_ref(value),
    }
}

impl<'a> Page<'a> {
    fn new(text: &'a str) -> Self {
        let unmarked = text.trim_start_matches('\u{feff}');
        let body = unmarked.trim_end_matches('\x1a');
        let body = body.replace("\r\r\n", "  \n").replace("\r\n", " \n").replace('\r', "\n");
        let spaces = |count| " ".repeat(count);
        let plain = [spaces(text.len() - unmarked.len()), body.clone(), spaces(unmarked.len() - body.len())];
        Self { text, plain: plain.concat() }
    }

    fn clouds(&self) -> Option<Vec<Cloud>> {
        let root = DeTable::parse(&self.plain).ok()?.into_inner();
        let locate = |cloud: &Spanned<DeValue>| {
            let DeValue::Table(table) = cloud.get_ref() else { return None };
            let list = table.get("disks")?;
            Some(Cloud {
                table: cloud.span(),
                keys: table.iter().map(|(key, value)| key.span().start..value.span().end).collect(),
                list: list.span(),
                disks: entries(list).iter().map(Spanned::span).collect(),
            })
        };
        entries(root.get("cloud")?).iter().chain(root.get("fast")).map(locate).collect()
    }

    fn cloud(&self, cloud: usize) -> Option<Cloud> {
        self.clouds()?.into_iter().nth(cloud)
    }

    /// The whole lines that `span` touches, with their last line end.
    fn lines_of(&self, span: &Span) -> Span {
        let start = self.plain[..span.start].rfind('\n').map_or(0, |at| at + 1);
        start..self.plain[span.end..].find('\n').map_or(self.plain.len(), |at| span.end + at + 1)
    }

    /// The comma that follows an entry of a list, past any blanks and comments.
    fn comma_after(&self, entry: &Span) -> Option<Span> {
        let mut rest = self.plain[entry.end..].trim_start();
        while rest.starts_with('#') {
            rest = rest.split_once('\n')?.1.trim_start();
        }
        let at = self.plain.len() - rest.len();
        rest.starts_with(',').then_some(at..at + 1)
    }

    /// What to cut in order to be rid of `span`: its lines if nothing else is on them, and else the spaces
    /// that follow it too.
    fn with_blanks(&self, span: &Span) -> Span {
        let lines = self.lines_of(span);
        let around = [lines.start..span.start, span.end..lines.end];
        if around.into_iter().all(|part| self.plain[part].trim().is_empty()) {
            return lines;
        }
        span.start..self.text.len() - self.text[span.end..].trim_start_matches([' ', '\t']).len()
    }

    /// The text without one entry of a list, and without one comma. Comments stay.
    fn without_entry(&self, entries: &[Span], index: usize) -> Option<String> {
        let entry = entries.get(index)?;
        let is_blank = |between: Span| self.plain[between].trim_matches([' ', '\t']).is_empty();
        let cuts = match self.comma_after(entry) {
            Some(comma) if is_blank(entry.end..comma.start) => {
                vec![self.with_blanks(&(entry.start..comma.end))]
            }
            Some(comma) => vec![self.with_blanks(entry), comma],
            None => match self.comma_after(entries.get(index.checked_sub(1)?)?)? {
                comma if is_blank(comma.end..entry.start) => vec![comma.end..entry.end, comma],
                comma => vec![comma, self.with_blanks(entry)],
            },
        };
        Some(self.with(cuts.into_iter().map(|cut| (cut, String::new())).collect()))
    }

    /// The text with these changes, which must not overlap.
    fn with(&self, mut changes: Vec<(Span, String)>) -> String {
        changes.sort_by_key(|(span, _)| span.start);
        let mut text = self.text.to_owned();
        changes.into_iter().rev().for_each(|(span, new)| text.replace_range(span, &new));
        text
    }
}
