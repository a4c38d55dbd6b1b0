/// How far apart two erase counts may grow before data is moved to level them.
pub fn usual_gap(endurance: u32) -> u32 {
    (endurance / 20).clamp(2, 100)
}
