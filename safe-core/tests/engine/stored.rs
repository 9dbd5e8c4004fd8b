//! Stored records must keep opening.
