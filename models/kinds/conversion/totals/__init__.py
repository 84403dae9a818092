"""What exact totals by key and click cohort give: each key's rate, and what it has pending."""
