//! A plan: which columns to read, and the multiplications that turn them into others.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::field::{KERNEL, LANE_BYTES};
use super::linear::Terms;

/// How far a read had to reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// Nothing was decoded.
    Direct,
    /// Decoding stayed in an innermost repair group.
    Local,
    /// Decoding used a repair group between the innermost and the whole code.
    Group,
    /// Decoding used the whole code.
    Global,
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(["direct", "local", "group", "global"][*self as usize])
    }
}

/// How to compute one output from columns.
pub(super) struct Recipe {
    pub output: usize,
    pub level: Level,
    pub terms: Terms,
}

/// One pass of the kernel: the outputs that depend on exactly the same inputs.
struct Step {
    /// Positions in `Plan::inputs`.
    inputs: Vec<usize>,
    /// Positions among the outputs when those are ordered by step.
    outputs: Range<usize>,
    tables: Vec<u8>,
}

pub struct Plan {
    inputs: Vec<usize>,
    outputs: Vec<usize>,
    levels: Vec<Level>,
    /// Where each output stands when they are ordered by step.
    step_positions: Vec<usize>,
    steps: Vec<Step>,
}

impl Plan {
    /// A plan whose inputs are the columns that the recipes use, in ascending order.
    pub(super) fn new(recipes: Vec<Recipe>) -> Self {
        let mut inputs: Vec<_> = recipes.iter().flat_map(|recipe| &recipe.terms).map(|term| term.0).collect();
        inputs.sort_unstable();
        inputs.dedup();
        inputs.shrink_to_fit();
        Self::with_inputs(inputs, recipes)
    }

    pub(super) fn with_inputs(inputs: Vec<usize>, mut recipes: Vec<Recipe>) -> Self {
        let mut position_of = vec![0; inputs.iter().max().map_or(0, |last| last + 1)];
        for (position, &column) in inputs.iter().enumerate() {
            position_of[column] = position;
        }
        let mut by_inputs: BTreeMap<Vec<usize>, Vec<usize>> = BTreeMap::new();
        for (index, recipe) in recipes.iter_mut().enumerate() {
            recipe.terms.sort_unstable();
            let used = recipe.terms.iter().map(|term| position_of[term.0]).collect();
            by_inputs.entry(used).or_default().push(index);
        }
        let mut step_positions = vec![0; recipes.len()];
        let mut steps: Vec<Step> = Vec::new();
        for (inputs, members) in by_inputs {
            let start = steps.last().map_or(0, |step| step.outputs.end);
            let mut coefficients = Vec::new();
            for (offset, &member) in members.iter().enumerate() {
                step_positions[member] = start + offset;
                coefficients.extend(recipes[member].terms.iter().map(|term| term.1));
            }
            let tables = (KERNEL.init)(&coefficients);
            steps.push(Step { inputs, outputs: start..start + members.len(), tables });
        }
        let outputs = recipes.iter().map(|recipe| recipe.output).collect();
        let levels = recipes.iter().map(|recipe| recipe.level).collect();
        Self { inputs, outputs, levels, step_positions, steps }
    }

    /// The highest level of any output.
    pub fn level(&self) -> Level {
        self.levels.iter().copied().max().unwrap_or(Level::Direct)
    }

    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    pub fn outputs(&self) -> &[usize] {
        &self.outputs
    }

    /// The level of `outputs()[index]`.
    pub fn output_level(&self, index: usize) -> Level {
        self.levels[index]
    }

    /// Overwrites the outputs. The slices have one length, and come in the order of `inputs()` and
    /// `outputs()`.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs.len(), self.outputs.len()));
        let Some(length) = outputs.first().map(|output| output.len()) else { return };
        assert!(inputs.iter().all(|input| input.len() == length));
        assert!(outputs.iter().all(|output| output.len() == length));
        if length < LANE_BYTES || length.is_multiple_of(LANE_BYTES) {
            self.apply_to(0..length, inputs, outputs);
        } else {
            // Computing some bytes twice is far cheaper than the kernel's bytewise tail.
            self.apply_to(0..length - length % LANE_BYTES, inputs, outputs);
            self.apply_to(length - LANE_BYTES..length, inputs, outputs);
        }
    }

    fn apply_to(&self, range: Range<usize>, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let mut by_step: SmallVec<[&mut [u8]; 8]> = outputs.iter().map(|_| Default::default()).collect();
        for (output, &position) in outputs.iter_mut().zip(&self.step_positions) {
            by_step[position] = &mut output[range.clone()];
        }
        let mut sources: SmallVec<[&[u8]; 16]> = SmallVec::new();
        for step in &self.steps {
            let sinks = &mut by_step[step.outputs.clone()];
            if step.inputs.is_empty() {
                sinks.iter_mut().for_each(|sink| sink.fill(0));
                continue;
            }
            sources.clear();
            sources.extend(step.inputs.iter().map(|&position| &inputs[position][range.clone()]));
            (KERNEL.encode)(&step.tables, &sources, sinks);
        }
    }

    /// Roughly the memory that the plan holds.
    pub(super) fn size_bytes(&self) -> usize {
        let step_bytes = |step: &Step| size_of::<Step>() + size_of_val(&step.inputs[..]) + step.tables.len();
        size_of::<Self>()
            + size_of::<usize>() * (self.inputs.len() + 3 * self.outputs.len())
            + self.steps.iter().map(step_bytes).sum::<usize>()
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} plan {:?} -> {:?}", self.level(), self.inputs, self.outputs)
    }
}
