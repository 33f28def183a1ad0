"""The warehouse's formats. Folder `v<n>` holds the SQL that turns format n − 1 into format n."""
