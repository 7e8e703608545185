"""The options of PEST and PEST++: which are used, which would change the answer, and which only steer their solvers."""

USED = {
    *("pestmode", "rstfle", "npar", "nobs", "ntplfle", "additional_ins_delimiters", "tpl_force_decimal"),
    *("parcov", "par_sigma_range", "obscov", "ies_par_en", "ies_obs_en", "ies_csv_by_reals", "tie_by_group"),
}
REFUSED = {
    "enforce_tied_bounds": "keeping tied parameters within bounds of their own",
    "ies_weight_en": "an ensemble of weights",
    "da_parameter_cycle_table": "a run for each cycle",
    "da_observation_cycle_table": "a run for each cycle",
    "da_weight_cycle_table": "a run for each cycle",
}
_ALIASES = {
    "parameter_covariance": "parcov",
    "parcov_filename": "parcov",
    "observation_covariance": "obscov",
    "obscov_filename": "obscov",
    "ies_parameter_ensemble": "ies_par_en",
    "ies_observation_ensemble": "ies_obs_en",
    "ies_weights_en": "ies_weight_en",
    "ies_weight_ensemble": "ies_weight_en",
    "ies_weights_ensemble": "ies_weight_en",
}
# Whole families belong to other programs of the suite, to the manager of its runs, or to its debugging.
_STEERING_FAMILIES = (
    *("glm_", "opt_", "mou_", "sqp_", "gsa_", "de_", "sweep_", "super_"),
    *("panther_", "overdue_", "debug_", "ies_debug_"),
)
_STEERING = {
    "stopping": "noptmax phiredstp nphistp nphinored relparstp nrelpar",
    "steps": "rlambda1 rlamfac phiratsuf phiredlam numlam lambdas lambda_scale_fac lamforgive relparmax facparmax "
    "facorig absparmax iboundstick upvecbend upgrade_augment upgrade_bounds global_opt moea_name",
    "derivatives": "phiredswh noptswitch splitswh derforgive der_forgive jacupdate jac_scale jacfile base_jacobian "
    "base_jacobian_filename hotstart_resfile doaui dosenreuse numcom derzerolim maxcompdim",
    "decomposition": "svdmode maxsing eigthresh eigwrite svd_pack mat_inv auto_norm boundscale n_iter_base "
    "n_iter_super max_n_super max_super_frz_iter",
    "regularisation": "phimlim phimaccept fracphim wfinit wfmin wfmax wffac wftol iregadj max_reg_iter",
    "runs": "max_run_fail condor_submit_file yamr_poll_interval num_tpl_ins_threads check_tplins fill_tpl_zeros "
    "parse_only forgive_unknown_args random_seed rand_seed precis dpoint messfile",
    "reports": "uncertainty forecasts predictions iteration_summary icov icor ieig ires save_binary save_dense "
    "ensemble_output_precision ies_save_binary ies_ordered_binary ies_save_rescov ies_save_lambda_en "
    "ies_save_lambda_ensembles ies_verbose_level",
    "members": "ies_num_reals ies_include_base ies_add_base ies_group_draws ies_no_noise ies_run_realname "
    "ies_restart_par_en ies_restart_parameter_ensemble ies_restart_obs_en ies_restart_observation_ensemble "
    "ies_bad_phi ies_bad_phi_sigma ies_drop_conflicts ies_pdc_sigma_distance ies_phi_factor_file "
    "ies_phi_factors_by_real",
    "updates": "ies_init_lam ies_initial_lambda ies_lambda_mults ies_lambda_inc_fac ies_lambda_dec_fac "
    "ies_accept_phi_fac ies_subset_size ies_subset_how ies_use_approx ies_use_approximate_solution "
    "ies_use_prior_scaling ies_use_empirical_prior ies_reg_fac ies_reg_factor ies_enforce_bounds ies_enforce_chglim "
    "ies_center_on ies_use_mda ies_mda_init_fac ies_mda_dec_fac ies_multimodal_alpha ies_n_iter_mean "
    "ies_n_iter_reinflate ies_reinflate_factor ies_update_by_reals ies_upgrades_in_memory ies_num_threads",
    "localisation": "ies_localizer ies_localize_how ies_loc_type ies_localization_type ies_localizer_forgive_missing "
    "ies_localizer_forgive_extra ies_autoadaloc ies_autoadaloc_sigma_dist ies_autoadaloc_indicator_pars",
    "cycles": "da_hotstart_cycle da_stop_cycle da_use_simulated_states da_noptmax_schedule",
}
KNOWN = {*USED, *REFUSED, *" ".join(_STEERING.values()).split()}


def usual_name(name: str) -> str:
    """The one of an option's names that is used here. PESTPP-DA takes each `ies_` option as `da_` too."""
    name = name.lower()
    for spelling in name, "ies_" + name.removeprefix("da_") if name.startswith("da_") else name:
        if is_known(usual := _ALIASES.get(spelling, spelling)):
            return usual
    return name


def is_known(name: str) -> bool:
    """Whether an option of this usual name exists."""
    return name in KNOWN or name.startswith(_STEERING_FAMILIES)
