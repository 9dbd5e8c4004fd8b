//! Where one peer's block lies in the file, so that it can be taken out.

use std::ops::RangeInclusive;

use bp_safe_bpsec::Peers;
use toml::Spanned;
use toml::de::DeValue;

use crate::source::Source;
use crate::table::{Result, Table};
use crate::text::joined;
use crate::{keys, peer};

/// The most peers that the message for an unknown one lists.
const PEERS_SHOWN: usize = 8;

/// A `[[peer]]` block with its `[[peer.sa]]` blocks.
pub struct PeerBlock {
    /// From the empty line before its header to its last setting. A `[[route]]` may interrupt it.
    pub lines: Vec<RangeInclusive<usize>>,
    /// Its `cert` files that no other setting names, as they are written.
    pub own_certs: Vec<String>,
    /// The line of another block whose pattern matches the same node.
    pub pattern_line: Option<usize>,
}

impl PeerBlock {
    /// The block for `wanted`, or why there is none to take out.
    pub fn find(source: &Source, wanted: &Peers) -> Result<std::result::Result<Self, String>> {
        let document = source.parse()?;
        let root = Table::root(source, &document)?;
        let blocks = root.blocks("peer", &keys::PEER)?;
        // A fault in one block must not keep another from being removed.
        let nodes: Vec<_> = blocks.iter().map(|it| peer::nodes(*it).ok()).collect();
        let pattern = nodes.iter().position(|nodes| match (nodes, wanted) {
            (Some(nodes @ Peers::Pattern(_)), Peers::Node(node)) => nodes.contains(node),
            _ => false,
        });
        let Some(index) = nodes.iter().position(|it| it.as_ref() == Some(wanted)) else {
            return Ok(Err(match pattern {
                Some(at) => blocks[at]
                    .error(format_args!(
                        "{wanted} has no block of its own, and this pattern admits it; \
                         narrow the pattern, or revoke its certificate"
                    ))
                    .to_string(),
                None => {
                    let more = nodes.get(PEERS_SHOWN).map_or("", |_| ", ...");
                    let known = joined(nodes.iter().flatten().take(PEERS_SHOWN));
                    format!("{wanted} is not a peer; the peers are: {known}{more}")
                }
            }));
        };

        let (mut own, mut others) = (Contents::default(), Contents::default());
        for (key, value) in &document {
            match value
                .get_ref()
                .as_array()
                .filter(|_| key.get_ref() == "peer")
            {
                None => others.add(source, value),
                Some(peers) => peers.iter().enumerate().for_each(|(at, value)| {
                    if at == index { &mut own } else { &mut others }.add(source, value);
                }),
            }
        }
        let text: Vec<&str> = source.text().lines().collect();
        let header = blocks[index].line();
        if !text[header - 1].trim_start().starts_with("[[") {
            let why = blocks[index].error("the peers are an inline list; edit it by hand");
            return Ok(Err(why.to_string()));
        }
        let mut lines = own.runs_between(&others);
        for run in &mut lines {
            if *run.start() > 1 && text[run.start() - 2].trim().is_empty() {
                *run = run.start() - 1..=*run.end();
            }
        }

        let real = |name: &str| source.resolve(name.trim()).canonicalize().ok();
        let mut own_certs = Vec::new();
        for value in blocks[index].items("cert") {
            let name = value.text()?;
            let file = real(&name);
            if !others.strings.iter().any(|other| real(other) == file) {
                own_certs.push(name);
            }
        }
        Ok(Ok(Self {
            lines,
            own_certs,
            pattern_line: pattern.map(|at| blocks[at].line()),
        }))
    }
}

/// What some values hold, at any depth.
#[derive(Default)]
struct Contents<'a> {
    /// The first and last line of each header and each setting.
    lines: Vec<(usize, usize)>,
    strings: Vec<&'a str>,
}

impl<'a> Contents<'a> {
    fn add(&mut self, source: &Source, value: &'a Spanned<DeValue<'a>>) {
        let span = value.span();
        let first = source.line_of(span.start);
        let last = match source.text()[span.clone()].starts_with("[[") {
            // The blocks of one list need not follow each other.
            true => first,
            false => source.line_of(span.end.saturating_sub(1).max(span.start)),
        };
        self.lines.push((first, last));
        match value.get_ref() {
            DeValue::String(text) => self.strings.push(text),
            DeValue::Array(items) => items.iter().for_each(|item| self.add(source, item)),
            DeValue::Table(table) => table.values().for_each(|item| self.add(source, item)),
            _ => {}
        }
    }

    /// These lines, joined up wherever none of `others` lies between them.
    fn runs_between(&mut self, others: &Self) -> Vec<RangeInclusive<usize>> {
        self.lines.sort_unstable();
        let mut foreign: Vec<usize> = others.lines.iter().map(|(first, _)| *first).collect();
        foreign.sort_unstable();
        let foreign_before = |line: usize| foreign.partition_point(|other| *other < line);
        let runs = self
            .lines
            .chunk_by(|a, b| foreign_before(a.0) == foreign_before(b.0));
        runs.map(|run| run[0].0..=run.iter().map(|(_, last)| *last).fold(0, usize::max))
            .collect()
    }
}
