//! A store that can change what is written, or kill the writer.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bp_safe_sae::{self as sae, Name, Repository};

pub(crate) type Tamper = Box<dyn Fn(&str, &mut Vec<u8>)>;

/// A store in memory.
#[derive(Default)]
pub(crate) struct Store {
    pub(crate) files: RefCell<BTreeMap<Name, Vec<u8>>>,
    /// Changes a file as it is written.
    pub(crate) tamper: Option<Tamper>,
    /// Counts the moments before and after each write. At zero the writer is killed.
    pub(crate) fuse: Cell<Option<usize>>,
}

impl Store {
    fn moment(&self) -> Result<(), sae::Error> {
        match self
            .fuse
            .replace(self.fuse.get().and_then(|left| left.checked_sub(1)))
        {
            Some(0) => Err(sae::Error::Refused("killed".into())),
            _ => Ok(()),
        }
    }
}

impl Repository for Store {
    fn size(&self, name: &Name) -> Result<Option<u64>, sae::Error> {
        Ok(self.get(name)?.map(|content| content.len() as u64))
    }

    fn get(&self, name: &Name) -> Result<Option<Vec<u8>>, sae::Error> {
        Ok(self.files.borrow().get(name).cloned())
    }

    fn put(&self, name: &Name, content: &[u8]) -> Result<(), sae::Error> {
        self.moment()?;
        let mut content = content.to_vec();
        self.tamper
            .iter()
            .for_each(|tamper| tamper(name.parts()[2], &mut content));
        self.files.borrow_mut().insert(name.clone(), content);
        self.moment()
    }

    fn remove(&self, name: &Name) -> Result<(), sae::Error> {
        self.files.borrow_mut().remove(name);
        Ok(())
    }
}
