//! Encoding and decoding in memory on one core, beside ISA-L on the same matrices and buffers.
//!
//! `cargo bench --bench kernel`. ISA-L (Debian's `libisal2`) is loaded at run time, so that nothing
//! else needs it. The exit code is 1 if it is absent, or if a ratio is below 1.

use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use stratusfs::code::{Code, Plan, members, preset};

/// A block as the store passes it, and one that is far larger than the first-level cache.
const LENGTHS: [usize; 2] = [16_400, 1 << 20];
const ROUNDS: usize = 15;
const ROUND_TIME: Duration = Duration::from_millis(20);
const TABLE_BYTES: usize = 32;

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

struct Isal {
    init_tables: InitTables,
    encode_data: EncodeData,
}

impl Isal {
    fn load() -> Option<Self> {
        // SAFETY: the names end in NUL, the library stays loaded, and the function types are those
        // of its header `erasure_code.h`.
        unsafe {
            let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW);
            let symbol = |name: &CStr| {
                (!library.is_null())
                    .then(|| libc::dlsym(library, name.as_ptr()))
                    .filter(|address| !address.is_null())
            };
            Some(Self {
                init_tables: std::mem::transmute::<*mut c_void, InitTables>(symbol(c"ec_init_tables")?),
                encode_data: std::mem::transmute::<*mut c_void, EncodeData>(symbol(c"ec_encode_data")?),
            })
        }
    }
}

/// The plan's coefficients, output by output: what it makes of unit vectors.
fn matrix(plan: &Plan) -> Vec<u8> {
    let count = plan.inputs().len();
    let units: Vec<_> = (0..count * count).map(|index| u8::from(index / count == index % count)).collect();
    let mut matrix = vec![0; plan.outputs().len() * count];
    plan.apply(&units.chunks(count).collect::<Vec<_>>(), &mut matrix.chunks_mut(count).collect::<Vec<_>>());
    matrix
}

fn calls_per_second(mut call: impl FnMut()) -> f64 {
    let (start, mut calls) = (Instant::now(), 0);
    while start.elapsed() < ROUND_TIME {
        (0..16).for_each(|_| call());
        calls += 16;
    }
    f64::from(calls) / start.elapsed().as_secs_f64()
}

/// Median gigabytes of input per second, ours then ISA-L's, from alternating rounds.
fn measure(isal: &Isal, plan: &Plan, length: usize) -> [f64; 2] {
    let (input_count, output_count) = (plan.inputs().len(), plan.outputs().len());
    let mut data = vec![0; input_count * length];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let inputs: Vec<_> = data.chunks(length).collect();
    let input_pointers: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
    let shape = (input_count as c_int, output_count as c_int);
    let mut tables = vec![0; input_count * output_count * TABLE_BYTES];
    // SAFETY: the matrix has a coefficient, and `tables` a table, for each input and output.
    unsafe { (isal.init_tables)(shape.0, shape.1, matrix(plan).as_ptr(), tables.as_mut_ptr()) };

    let mut result = vec![0; output_count * length];
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        let mut outputs: Vec<_> = result.chunks_mut(length).collect();
        rates[0].push(calls_per_second(|| plan.apply(black_box(&inputs), &mut outputs)));
        let ours = result.clone();
        result.fill(0);
        let outputs: Vec<_> = result.chunks_mut(length).map(<[u8]>::as_mut_ptr).collect();
        // SAFETY: each pointer is to `length` bytes of `data` or `result`, used by nothing else.
        rates[1].push(calls_per_second(|| unsafe {
            (isal.encode_data)(
                length as c_int,
                shape.0,
                shape.1,
                tables.as_ptr(),
                input_pointers.as_ptr(),
                outputs.as_ptr(),
            );
        }));
        assert!(ours == result, "ISA-L computed other bytes");
    }
    rates.map(|mut rates| {
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2] * data.len() as f64 / 1e9
    })
}

fn decoder(code: &Code, lost: u64) -> std::sync::Arc<Plan> {
    let costs: Vec<_> = (0..code.nodes()).map(|node| (lost >> node & 1 == 0).then_some(1)).collect();
    code.plan(&Vec::from_iter(members(lost)), &costs).expect("the code survives these losses")
}

fn main() -> ExitCode {
    let Some(isal) = Isal::load() else {
        eprintln!("libisal.so.2 is not installed; on Debian: apt-get install libisal-dev");
        return ExitCode::FAILURE;
    };
    println!(
        "kernel: {}; GB of input per second, medians of {ROUNDS} rounds",
        rusty_erasure::best_kernels().name
    );
    println!("{:18}{:16}{:>9}{:>11}{:>8}{:>8}", "code", "work", "bytes", "stratusfs", "ISA-L", "ratio");
    let mut lowest = f64::MAX;
    for (name, most_lost) in [("rs-4-2", 0b11), ("cauchy-2x6", 0b111)] {
        let spec = preset(name).expect("the preset exists");
        let code = spec.build().expect("presets build");
        let (one, most) = (decoder(&code, 1), decoder(&code, most_lost));
        let decode_most = format!("decode {} lost", most_lost.count_ones());
        for (work, plan) in [("encode", code.encoder()), ("decode 1 lost", &one), (&decode_most, &most)] {
            for length in LENGTHS {
                let [ours, theirs] = measure(&isal, plan, length);
                println!("{spec:18}{work:16}{length:9}{ours:11.1}{theirs:8.1}{:8.2}", ours / theirs);
                lowest = lowest.min(ours / theirs);
            }
        }
    }
    println!("lowest ratio: {lowest:.2} (target: 1)");
    if lowest >= 1.0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
