site_name: jaxsde_adapt
