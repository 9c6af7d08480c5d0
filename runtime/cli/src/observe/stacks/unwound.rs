//! Samples as addresses in binaries. They need no process any more, and can be saved and named later.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::binary::Binary;
use super::symbols::Frame;
use super::unwind::Address;
use super::{Counts, Sample, Subject, SymbolFiles, Symbols, name};
use crate::observe::reading::Nanos;

#[derive(Default)]
pub struct Unwound {
    pub binaries: Vec<Arc<Binary>>,
    pub(super) counts: Counts,
    /// What was known where the profile was saved.
    pub(super) names: HashMap<Address, Vec<Frame>>,
}

/// An index into the binaries, and an address in that one.
type SavedAddress = (usize, u64);

/// It has nothing of the contents of the stacks.
#[derive(Serialize, Deserialize)]
pub struct SavedStacks {
    binaries: Vec<Binary>,
    samples: Vec<(Subject, Vec<SavedAddress>, Nanos)>,
    names: Vec<(SavedAddress, Vec<Frame>)>,
}

impl Unwound {
    pub fn named(mut self, files: &SymbolFiles) -> Vec<Sample> {
        let is_given = |binary: &&Arc<Binary>| files.given(binary).is_some();
        let given = Vec::from_iter(self.binaries.iter().filter(is_given));
        self.names.retain(|it, _| !given.contains(&&it.binary));
        name(self.counts, &mut Symbols::knowing(self.names, files))
    }

    /// The binaries that have samples, and for which no names were saved.
    pub fn unnamed(&self) -> Vec<Arc<Binary>> {
        let mut binaries = self.binaries.clone();
        binaries.retain(|binary| {
            !self.counts.is_empty() && self.names.keys().all(|it| it.binary != *binary)
        });
        binaries
    }

    pub fn save(self, files: &SymbolFiles) -> SavedStacks {
        let (mut binaries, mut symbols) = (self.binaries, Symbols::new(files));
        let (mut samples, mut names) = (Vec::new(), HashMap::new());
        for ((subject, addresses), time) in self.counts {
            let save = |address: &Address| {
                // A library may have been loaded after the samples began.
                let known = binaries.iter().position(|it| *it == address.binary);
                let index = known.unwrap_or(binaries.len());
                binaries.extend(known.is_none().then(|| Arc::clone(&address.binary)));
                let (saved, frames) = ((index, address.in_file), symbols.at(address));
                if !frames.is_empty() {
                    names.entry(saved).or_insert_with(|| frames.to_vec());
                }
                saved
            };
            samples.push((subject, addresses.iter().map(save).collect(), time));
        }
        SavedStacks {
            binaries: binaries.into_iter().map(Arc::unwrap_or_clone).collect(),
            samples,
            names: names.into_iter().collect(),
        }
    }
}

impl SavedStacks {
    pub fn open(self) -> Result<Unwound> {
        let binaries = Vec::from_iter(self.binaries.into_iter().map(Arc::new));
        let address = |(index, in_file): SavedAddress| -> Result<Address> {
            let binary = binaries.get(index).context("an address is in no binary")?;
            let binary = Arc::clone(binary);
            Ok(Address { binary, in_file })
        };
        let (mut counts, mut names) = (Counts::new(), HashMap::new());
        for (subject, addresses, time) in self.samples {
            let addresses = addresses.into_iter().map(address).collect::<Result<_>>()?;
            counts.insert((subject, addresses), time);
        }
        for (saved, frames) in self.names {
            names.insert(address(saved)?, frames);
        }
        Ok(Unwound {
            binaries,
            counts,
            names,
        })
    }
}
