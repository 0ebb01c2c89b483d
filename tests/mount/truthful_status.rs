//! `status` neither flatters nor cries wolf.
